<fans xmlns="urn:example:fans">
  <fan>
    <id>1</id>
    <speed>0</speed>
  </fan>
</fans>
