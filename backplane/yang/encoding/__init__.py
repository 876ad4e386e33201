"""Trees and edits as XML, as JSON, as stored records and as lines for people."""
