"""Sample .nl files for the reader's tests, and a converter from text to binary."""

import struct

import pyomo.environ as pyo


def rich_model():
    """One model with every segment that Pyomo writes."""
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(["a", "b c"], bounds=(0.25, 4), initialize={"a": 1.5, "b c": 0.75})
    m.free = pyo.Var(initialize=-0.5)
    m.in_both = pyo.Var(domain=pyo.Integers, bounds=(1, 5), initialize=2)
    m.in_row = pyo.Var(domain=pyo.Integers, bounds=(None, 7), initialize=3)
    m.in_goal = pyo.Var(domain=pyo.Integers, bounds=(-2, None), initialize=4)
    m.switch = pyo.Var(domain=pyo.Binary, initialize=1)
    m.number = pyo.Var(domain=pyo.Integers, bounds=(0, 9), initialize=6)
    m.weight = pyo.Var([0, 1, 2], bounds=(0, 1), initialize=0.125)
    a, b = m.flow.values()
    m.mix = pyo.Expression(expr=pyo.exp(a * b) + 2 * m.free)
    m.ranged = pyo.Constraint(expr=(-1, m.mix + m.in_both * m.in_row + pyo.sin(a), 30))
    m.equal = pyo.Constraint(expr=m.mix**2 - b / a == 3)
    m.below = pyo.Constraint(expr=m.switch + 2 * m.number + sum(m.weight.values()) <= 20)
    m.above = pyo.Constraint(expr=pyo.Expr_if(pyo.inequality(1, a, 2), abs(m.free), pyo.log(b)) >= 0.125)
    m.profit = pyo.Objective(expr=m.in_both * m.in_goal + m.mix + 1.25 * m.number + 7, sense=pyo.maximize)
    m.order = pyo.SOSConstraint(var=m.weight, sos=2, weights={0: 3, 1: 1, 2: 2})
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=pyo.Suffix.INT)
    m.priority[m.switch] = 9
    m.scale = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scale.update([(m.equal, 0.5), (m.profit, 2.5), (m, 3.5)])
    m.dual = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.dual[m.below] = -1.5
    return m


def write(model, path, names=False):
    model.write(str(path), io_options={"symbolic_solver_labels": names})
    return path


def objective_file(tokens, start=(0.5, 2.0), segments=""):
    """A file that minimises the expression whose tokens are given, separated by spaces."""
    n = len(start)
    header = f"g3 1 1 0\n {n} 0 1 0 0\n 0 1\n 0 0\n 0 {n} 0\n 0 0 0 1\n 0 0 0 0 0\n 0 0\n 0 0\n 0 0 0 0 0\n"
    values = "".join(f"{j} {value}\n" for j, value in enumerate(start))
    body = "\n".join(tokens.split())
    return (f"{header}{segments}O0 0\n{body}\nx{n}\n{values}b\n" + "3\n" * n).encode()


def to_binary(text, order):
    """Encode a text file as AMPL does in binary, with `order` "<" or ">"."""
    lines = [line.split("#")[0].strip() for line in text.decode().splitlines()]
    lines[0] = "b" + lines[0][1:]
    lines[5] = f"0 0 {1 if order == '<' else 2} 1"
    out = ["".join(f"{line}\n" for line in lines[:10]).encode()]

    def pack(key, layout, words):
        numbers = [float(w) if kind == "d" else int(w) for kind, w in zip(layout, words, strict=True)]
        out.append(key.encode() + struct.pack(order + layout, *numbers))

    segment, plain = "", ""  # `plain` is the layout of the lines without a key
    for line in lines[10:]:
        key, words = line[0], line[1:].split()
        if not key.isalpha() and segment in "rb":
            pack(key, "ii" if key == "5" else "d" * len(words), words)
        elif not key.isalpha():
            pack("", plain, line.split())
        elif key == "n" and float(words[0]).is_integer():
            value = int(float(words[0]))
            pack(*(("s", "h") if abs(value) < 2**15 else ("l", "i")), [value])
        elif key == "n":
            pack(key, "d", words)
        elif key == "S":
            pack(key, "iii", [*words[:2], len(words[2])])
            out.append(words[2].encode())
            segment, plain = key, "id" if int(words[0]) & 4 else "ii"
        else:
            pack(key, "i" * len(words), words)
            segment, plain = key, "i" if key in "ok" else "id"
    return b"".join(out)
