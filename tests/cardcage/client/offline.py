"""What `get` and `edit` do on either side of the wire, with a tree in place of a master."""

from backplane.netconf.names import NETCONF
from backplane.netconf.parsing import parse_xml
from backplane.yang.data.edit import Operation
from backplane.yang.data.tree import EMPTY
from backplane.yang.encoding.xml_reader import XmlEdit
from backplane.yang.encoding.xml_writer import write_xml
from cardcage.client.edit_files import EditFile


class Offline:
    def __init__(self, schema, tree=EMPTY):
        self._schema, self.tree = schema, tree

    def schema(self):
        return self._schema

    def get(self, selection=""):
        content = write_xml(self._schema, self._schema.root, self.tree)
        return parse_xml(f'<data xmlns="{NETCONF}">{content}</data>'.encode())

    def edit(self, config, default="merge"):
        content = parse_xml(f'<config xmlns="{NETCONF}">{config}</config>'.encode())
        self.tree = XmlEdit(content, Operation(default)).applied(self._schema, self.tree)

    def take(self, file, text, **options):
        """The notes."""
        file.write_bytes(text if isinstance(text, bytes) else text.encode())
        given = EditFile(file, self, **options)
        given.send_with(self.edit)
        return given.notes
