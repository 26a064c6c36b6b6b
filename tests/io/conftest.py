import pytest

from jaxrates.market import read_yields


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, **options):
        path = tmp_path / "rates.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_yields(path, **options)

    return read


@pytest.fixture
def refusal(read):
    """The message that refuses a file, which must be one short, printable line that names it."""

    def refusal(content, **options):
        with pytest.raises(ValueError, match=r"rates\.csv: ") as caught:
            read(content, **options)
        message = str(caught.value).partition("rates.csv: ")[2]
        assert message.isprintable()
        assert len(message) < 300
        return message

    return refusal
