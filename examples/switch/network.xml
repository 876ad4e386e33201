<config xmlns="urn:ietf:params:xml:ns:netconf:base:1.0">
  <ports xmlns="urn:example:bridging">
    <port><name>lc1-1</name><vlan>10</vlan></port>
    <port><name>lc2-1</name><vlan>10</vlan></port>
    <port><name>lc2-2</name><vlan>20</vlan></port>
  </ports>
  <vlans xmlns="urn:example:bridging">
    <vlan><id>10</id><gateway><address>10.0.10.254</address></gateway></vlan>
    <vlan><id>20</id><gateway><address>10.0.20.254</address></gateway></vlan>
  </vlans>
  <routing xmlns="urn:ietf:params:xml:ns:yang:ietf-routing">
    <control-plane-protocols>
      <control-plane-protocol>
        <type>static</type>
        <name>main</name>
        <static-routes>
          <ipv4 xmlns="urn:ietf:params:xml:ns:yang:ietf-ipv4-unicast-routing">
            <route>
              <destination-prefix>203.0.113.0/24</destination-prefix>
              <next-hop><next-hop-address>10.0.20.3</next-hop-address></next-hop>
            </route>
          </ipv4>
        </static-routes>
      </control-plane-protocol>
    </control-plane-protocols>
  </routing>
</config>
