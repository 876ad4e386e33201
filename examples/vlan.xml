<vlans xmlns="urn:cardcage:yang:sim-vlans">
  <vlan>
    <id>10</id>
    <name>staff</name>
  </vlan>
</vlans>
<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces">
  <interface>
    <name>eth1/2</name>
    <vlan xmlns="urn:cardcage:yang:sim-vlans">10</vlan>
  </interface>
  <interface>
    <name>eth2/2</name>
    <vlan xmlns="urn:cardcage:yang:sim-vlans">10</vlan>
  </interface>
</interfaces>
