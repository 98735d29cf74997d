import random
import re

import pytest
from nl_samples import objective_file, rich_model, to_binary, write

from pyomo_sbb.ampl import opcodes
from pyomo_sbb.ampl.reader import NlError, read_nl

ODD_WORDS = [
    b"-1",
    b"0",
    b"3",
    b"5",
    b"64",
    b"2147483647",
    b"9" * 400,
    b"1e999",
    b"nan",
    b"-inf",
    b"",
    b"\xff",
]


@pytest.fixture(params=["text", "<", ">"])
def sample(request, tmp_path):
    text = write(rich_model(), tmp_path / "sample.nl").read_bytes()
    return text if request.param == "text" else to_binary(text, request.param)


def is_refused(path, data):
    """Any other exception, or an error that is not one line with the place, fails the test."""
    path.unlink(missing_ok=True)  # overwriting makes some file systems wait for the disk
    path.write_bytes(data)
    try:
        read_nl(path)
    except NlError as error:
        place = r"line \d+|byte \d+|(constraint|objective|defined variable) \d+"
        assert re.fullmatch(rf"{re.escape(str(path))}, ({place}): [ -~]+", str(error))
        return True
    return False


def test_a_cut_at_any_byte_is_refused(sample, tmp_path):
    path = tmp_path / "cut.nl"
    assert not is_refused(path, sample)
    assert [size for size in range(len(sample)) if not is_refused(path, sample[:size])] == []


def mutate(data, rng):
    lines = data.split(b"\n")
    i, j, at = rng.randrange(len(lines)), rng.randrange(len(lines)), rng.randrange(len(data))
    match rng.randrange(6):
        case 0:
            return data[:at] + rng.randbytes(1) + data[at + 1 :]
        case 1:
            return data[:at] + data[at + rng.randint(1, 12) :]
        case 2:
            lines[i], lines[j] = lines[j], lines[i]
        case 3:
            lines.insert(i, lines[j])
        case _:
            number = rng.choice(list(re.finditer(rb"[\d\x00-\x09]+", data)))
            return data[: number.start()] + rng.choice(ODD_WORDS) + data[number.end() :]
    return b"\n".join(lines)


def test_damage_gives_a_model_or_a_one_line_error(sample, tmp_path):
    rng = random.Random(1)
    refused = [is_refused(tmp_path / "damaged.nl", mutate(sample, rng)) for _ in range(400)]
    assert 0 < sum(refused) < len(refused)


def random_tokens(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(["v0", "v1", "v0", "n0", "n1", "n-2.5", "n1e308"])
    code = rng.choice([*opcodes.OPERANDS, *sorted(opcodes.COUNTED)])
    count = opcodes.OPERANDS.get(code, rng.randint(1, 3))
    head = f"o{code} {count}" if code in opcodes.COUNTED else f"o{code}"
    count *= 2 if code == opcodes.PIECEWISE else 1
    return " ".join([head, *(random_tokens(rng, depth - 1) for _ in range(count))])


def test_any_nesting_of_operators_gives_a_model_or_a_one_line_error(tmp_path):
    rng = random.Random(2)
    refused = [is_refused(tmp_path / "any.nl", objective_file(random_tokens(rng, 3))) for _ in range(400)]
    assert 0 < sum(refused) < len(refused) / 2
