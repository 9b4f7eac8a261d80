"""Input files give the same result as a clean file, or a message that says what to change."""

import io
import pickle
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, seed, settings
from hypothesis import strategies as st

from safectrl._files import read_inputs, write_inputs, write_table

TWO = (["u1", "u2"], 3, ["N", "°C"])
ONE = (["force"], 3, ["N"])
PAIRS = [[0.5, -1.25], [0.75, 2.0], [0.25, 3.5]]
FORCES = [[0.5], [-1.25], [2.0]]


def table(row, mark="."):
    """PAIRS with each row in the format `row`: inputs a and b, step k, time t."""
    lines = (row.format(a=a, b=b, k=k, t=k / 10) + "\n" for k, (a, b) in enumerate(PAIRS))
    return "".join(lines).replace(".", mark)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


BODY = table("{a},{b}")
TIMED = table("{t},{a},{b}")
SWAPPED = table("{b},{a}")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "start.csv"


@pytest.fixture
def read(path):
    def read(content, plant=TWO):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_inputs(path, *plant).tolist()

    return read


@pytest.fixture
def refusal(read, path):
    def refusal(content, plant=TWO):
        with pytest.raises(ValueError, match=f"^{re.escape(str(path))}: [^\n]*;[^\n]*$") as caught:
            read(content, plant)
        return str(caught.value)

    return refusal


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        BODY.strip(),
        BODY.replace("\n", "\r\n"),
        BODY.replace("\n", "\r"),
        BODY.replace("\n", "\n\n,\n"),
        BODY.replace("-", "\N{MINUS SIGN}"),
        BODY.replace("5", "\N{FULLWIDTH DIGIT FIVE}"),
        f"```csv\n{BODY}```\n",
        TIMED,
        table("{k} {a} {b}"),
        table("  {a:.18e} \t {b:.18e}  "),
        table("{a}\t{b}", ","),
        table("{a} {b}", ","),
        table("{a};{b};", ","),
        table('"{a}", "{b}"', ","),
        table(",{a},\t{b},"),
        table("{a},{b}  # fine"),
        "u1,u2\n" + BODY,
        " U_2 , U1 ,\n" + SWAPPED,
        "Safe sequence\n" + BODY,
        "Run 3,,\n\nhorizon,3\nu2,u1\n" + SWAPPED,
        "Inputs u1 and u2\nu2;u1\n" + table("{b};{a}", ","),
        "sep=;\r\nu2;u1\r\n" + table("{b};{a}"),
        '# saved by me, on Monday, "at noon\n' + BODY + "# end\n",
        "# u2,u1\n" + SWAPPED,
        "# u2,u1\n" + table("{b} {a}"),
        "# u2 u1\n" + SWAPPED,
        "# t u2 [°C] u1 [N] x\n" + table("{t} {b} {a} 7"),
        "#,u2,u1\n" + table("{k},{b},{a}"),
        ",u2,u1\n" + table("{k},{b},{a}"),
        ",0,1\n" + table("{k},{a},{b}"),
        "0,1\n" + BODY,
        "u1,Time (s),u2\n" + table("{a},{t},{b}"),
        "time,u1,u2\n" + table("2024-05-01 10:00:0{k},{a},{b}"),
        "time,u1,u2\n" + table("0:0{k},{a},{b}"),
        "u1 [N],U2 (°C)\n" + BODY,
        "t,u1,u2\ns,N,°C\n" + TIMED,
        "u1,u2\n[N],\n" + BODY,
        "u1,T,u2,note\n" + table('{a},300,{b},"1; 2, 3\n# 4"'),
        "u1,u2,note\n" + BODY.replace("\n", ",1 2 3 4 5 6 7 8\n", 1),
    ],
)
def test_two_inputs_as_people_save_them(read, text):
    assert read(text) == PAIRS


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n-1.25\n2\n",
        "0,5\n-1,25\n2\n",
        "0,5\n-1,25\n2,0\n",
        '"0,5"\n"-1,25"\n2\n',
        "Force (N)\n0,5\n-1,25\n2\n",
        "Force profile\nforce\nN\n0.5\n-1.25\n2\n",
        "# force\n0,5\n-1,25\n2,0\n",
        "# time,force\n10:00:00\t0,5\n10:00:01\t-1,25\n10:00:02\t2,0\n",
        "# a gentle push\n0.5\n-1.25\n2\n",
        "0,0.5\n1,-1.25\n2,2\n",
        "0;0,5\n1;-1,25\n2;2\n",
        ",0\n0,0.5\n1,-1.25\n2,2.0\n",
    ],
)
def test_one_input_as_people_save_it(read, text):
    assert read(text, ONE) == FORCES


@pytest.mark.parametrize(
    ("text", "plant", "expected"),
    [
        ("force\n0,5\n1,5\n2,5\n", ONE, [[0.5], [1.5], [2.5]]),
        ("step,force\n0,5\n1,5\n2,5\n", ONE, [[5], [5], [5]]),
        ("0\n0.5\n1.5\n", ONE, [[0], [0.5], [1.5]]),
        ("1,234\n0,5\n2\n", ONE, [[1.234], [0.5], [2]]),
        ("0,1\n2,3\n4,5\n", TWO, [[0, 1], [2, 3], [4, 5]]),
        ("force [kN]\n7\n", (["force"], 1), [[7]]),
        ("a [m/s²]\n7\n", (["a"], 1, ["m/s^2"]), [[7]]),
        ("t,T\n0,7\n", (["T"], 1), [[7]]),
        ("U,u\n1,2\n", (["u", "U"], 1), [[2, 1]]),
        ("u[1],u[0] (V)\n1,2\n", (["u[0]", "u[1]"], 1), [[2, 1]]),
        ("b;'=A\n1;2\n", (["=a", "b"], 1), [[2, 1]]),
    ],
)
def test_context_settles_the_reading(read, text, plant, expected):
    assert read(text, plant) == expected


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    assert read(f"u2 [°C],u1\n{SWAPPED}".encode(encoding)) == PAIRS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("hello\n", "no numbers"),
        (b"\x00\x01\x02\xff" * 9, "binary"),
        (b"PK\x03\x04rest", ".xlsx"),
        (pickle.dumps(PAIRS), "pickle"),
        ("u1,u2\n", "0 row(s)"),
        (BODY + "1,2\n", "4 row(s) of inputs (lines 1 to 4), but the horizon is 3"),
        ("1,2,3\n4,5,6\n", "transposed"),
        (table("{a}"), "1 column(s) for 2 input(s)"),
        (table("{a},{b}", ","), "4 column(s) for 2 input(s)"),
        (table("{a},{b},{k}"), "not an evenly increasing time"),
        ("0,1,2\n1,1,2\n3,1,2\n", "not an evenly increasing time"),
        ("1,2\n3,nan\n5,6\n", "line 2, column 2: 'nan' is not finite"),
        ("1,2\n3,1e999\n5,6\n", "'1e999' is not finite"),
        ("1,2\n,4\n5,6\n", "line 2, column 1: the cell is empty"),
        ("1,2\n3,4,4\n5,6\n", "line 2: '3,4,4' has more columns"),
        ("sep=;\n1;2\n3;x\n5;6\n", "line 3, column 2: 'x' is not a number"),
        ("O.5,1\n" + BODY, "line 1, column 1: 'O.5' is not a number"),
        ("0.5.1.0\n" + BODY, "line 1, column 1"),
        ("#N/A,1\n" + BODY, "line 1, column 1: '#N/A'"),
        ("u1,u2\n0.5x,1..0\n" + BODY, "line 2, column 1: '0.5x'"),
        ("u1,u2\n" + BODY + "u1,u2\n" + BODY, "line 5, column 1"),
        ("a,b\n" + BODY, "line 1: 'a,b' names none of the inputs"),
        ("# a,b\n" + table("{a} {b}"), "names none of the inputs"),
        ("# a,b\n" + TIMED, "names none of the inputs"),
        ("# the columns are u2 then u1\n" + BODY, "another order"),
        ("# u1 and u2\n" + TIMED, "may be a title or a header"),
        ("u1,x\n" + BODY, "no column 'u2'"),
        ("u1,U1,u2\n" + TIMED, "column 2: 'U1' repeats column 1"),
        ("u0,u1,u2\n" + TIMED, "'u0' looks like an input"),
        ("u1,u2\n" + TIMED, "line 2, column 3: '-1.25' has no name"),
        ("u1,u2,x\n1,2,3\n2,3\n1,2,3\n", "line 3: '2,3' fills 2 of 3 columns"),
        ("t,u1,u2\n0,1,2\n2,1,2\n1,1,2\n", "line 4, column 1: the time or step '1'"),
        ("u1,u2,step\n1,2,0\n1,2,0\n1,2,1\n", "line 3, column 3: the time or step '0'"),
        ("t,u1,u2\n" + table("noon,{a},{b}"), "'noon' is not a time"),
        ("u1 [kN],u2\n" + BODY, "'u1' is in 'kN' but the plant takes 'N'"),
        ("u1,u2\nN,K\n" + BODY, "line 2, column 2: 'u2' is in 'K'"),
        ("# u1,u2\n# kN,°C\n" + BODY, "'u1' is in 'kN'"),
        ("1.234,5;1\n2;3\n4;5\n", "has thousands separators"),
        ("1_000,1\n2,3\n4,5\n", "has thousands separators"),
        ('"1,234",1\n2,3\n4,5\n', "write 1,2340 or 1234"),
        ("1.234;1\n2;3\n4;5\n", "write 1.2340 or 1234"),
        ("1.234;0,5\n2;3\n4;5\n", "use one decimal mark"),
        ("0,1\n1,2\n3,4\n5,6\n", "may be pandas' column labels or the first step"),
        ("0,1\n1.0,2.0\n3.0,4.0\n", "may be pandas' column labels or the first step"),
        (npy(np.transpose(PAIRS)), "shape (2, 3) is transposed"),
        (npy(np.zeros(5)), "shape (5,)"),
        (npy(np.array(PAIRS, complex)), "complex128"),
        (npy(np.array(PAIRS, object)), "pickled"),
        (npy([0, 0, 0, np.inf, 0, 0]), "entry [1, 1] ('u2') is inf"),
        (npy(PAIRS)[:-4], "damaged"),
        (npy(PAIRS) * 2, "more data follows"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_faults_are_named(refusal, content, message):
    assert message in refusal(content)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n1,5\n2,5\n", "two columns or one number with a decimal comma"),
        ("Force, N\n0,5\n0,7\n0,9\n", "two columns or one number with a decimal comma"),
        ("1,200.5\n2,300.5\n3,100.5\n", "thousands separator"),
        ("1 200\n2 300\n3 100\n", "thousands separator"),
        ("torque\n1\n2\n3\n", "names none of the inputs"),
        ("# torque [Nm]\n1\n2\n3\n", "names none of the inputs"),
        ("0\n0.5\n1.5\n2.5\n", "pandas"),
        ("force\n1\nabc\n3\n", "line 3, column 1: 'abc' is not a number"),
        ("force\nabout 1\n2\n3\n", "'about 1' is not a number"),
        ("Force [kN]\nforce\n1\n2\n3\n", "line 1, column 1: 'force' is in 'kN'"),
        ("force\nabc\n2\n3\n", "line 2, column 1: 'abc' is not a number"),
    ],
)
def test_one_input_faults_are_named(refusal, text, message):
    assert message in refusal(text, ONE)


@pytest.mark.parametrize(("name", "message"), [("absent.csv", "no such file"), ("", "directory")])
def test_paths_that_are_not_files(tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        read_inputs(tmp_path / name, *TWO)


@pytest.mark.parametrize("dtype", ["f2", ">f4", "f8", "g", "i1", "u8", "?"])
@pytest.mark.parametrize("shape", [(3, 2), (6,)])
def test_npy_of_any_real_dtype(read, dtype, shape):
    steps = [[0, 1], [1, 1], [0, 0]]
    assert read(npy(np.asfortranarray(np.reshape(steps, shape), dtype))) == steps


def test_write_table_keeps_text_and_integers(path):
    write_table(path, ["run", "=cost", "-a,b"], iter([(np.int64(1), np.float64(0.1), np.nan)]))
    assert path.read_bytes() == b"run,'=cost,\"'-a,b\"\n1,0.1,nan\n"


@pytest.mark.parametrize(("inputs", "message"), [([1, 2], "shape"), ([[1, np.nan]], "finite")])
def test_unreadable_inputs_are_not_written(path, inputs, message):
    with pytest.raises(ValueError, match=message):
        write_inputs(path, inputs, ["u1", "u2"])
    assert not path.exists()


AWKWARD = ["t", "time", "0", "1", "1.0", "-1", "nan", "# u", "sep=;", "=a", "'=a", "a [N]", " "]
LETTERS = st.characters(exclude_categories=["Cc", "Cs"]) | st.sampled_from(',;"\t\r\n\ufeff')
NAMES = st.sampled_from(AWKWARD) | st.text(LETTERS, min_size=1, max_size=6)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@seed(0)
@settings(max_examples=60, suppress_health_check=list(HealthCheck))
@given(st.lists(NAMES, min_size=1, max_size=4, unique=True), st.lists(FLOATS, min_size=1))
@example(["\ufeffu"], [-0.0, 5e-324, 1.234])
def test_written_inputs_read_back_bit_for_bit(path, names, values):
    inputs = np.resize(values, (len(values), len(names)))
    write_inputs(path, inputs, names)
    assert read_inputs(path, names, len(inputs)).tobytes() == inputs.tobytes()
