import pytest

from fcprouterd.netmap.build import draft_map
from fcprouterd.netmap.errors import FileError
from fcprouterd.netmap.netfile import dump_network, parse_network
from fcprouterd.topology import load


class Files:
    """Writes a file and loads it. Whatever loads must be a valid network file, and make a map."""

    def __init__(self, folder):
        self.folder = folder
        self.notes = []

    def write(self, name, content):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def load(self, name, content, **options):
        self.notes = []
        network = load(self.write(name, content), note=self.notes.append, **options)
        assert parse_network(dump_network(network)) == network
        assert len(draft_map(network).links) == len(network.links)
        return network

    def links(self, name, content):
        return [(*link.ends, link.cost) for link in self.load(name, content).links]

    def refuses(self, name, content, line, cause):
        with pytest.raises(FileError) as caught:
            self.load(name, content)
        assert (caught.value.line, self.notes) == (line, []), caught.value
        assert cause in caught.value.cause
        return caught.value

    def said(self, words):
        return sum(words in note for note in self.notes)


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)
