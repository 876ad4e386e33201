<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces">
  <interface>
    <name>eth1/1</name>
    <description>uplink</description>
  </interface>
  <interface>
    <name>eth2/1</name>
    <enabled>false</enabled>
  </interface>
</interfaces>
