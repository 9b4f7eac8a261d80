import numpy as np
import pytest
from scipy.io import savemat

from safectrl._files import Absent, LogReader, Source, logs_in

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    """Reads a text for a plant of 4 steps of 0.5 s, whose assay is due at the end."""

    def run(text, begins_at=None, columns=None, hold=None, dt=0.5):
        path = tmp_path / "log.csv"
        if isinstance(text, dict):
            savemat(path := tmp_path / "log.mat", text)
        else:
            path.write_text(text)
        due = np.array([[True] * 5, [False] * 4 + [True]]).T
        errors = np.full(2, 0.01), np.zeros(2, bool)
        reader = LogReader(
            {"x": "m", "assay": ""}, {"u": "N"}, dt, due, *errors, columns or {}, hold
        )
        log, _, notes = reader.read(path, begins_at)
        return log, " ".join(notes)

    return run


def table(times, force, header="time,u,x"):
    """x is the time, so that each reading tells where it was taken."""
    return "\n".join([header, *(f"{t:.9g},{force(t)},{t:.9g}" for t in times), ""])


def stairs(every, offset=0.0):
    return lambda t: int((t - offset) / every + 1e-6)


@pytest.mark.parametrize("steps", [1, 4, 30])
def test_a_log_has_as_many_steps_as_it_holds(read, steps):
    log, notes = read(table(0.5 * np.arange(steps + 1), stairs(0.5)))
    assert log.inputs.ravel().tolist() == [*range(steps)]
    assert log.readings[:, 0].tolist() == [k / 2 for k in range(steps + 1)]
    assert notes == "It has no channel for assay."


def test_units_columns_and_the_start_are_as_for_tell(read):
    text = "time [ms],F [kN],CH1\n0,9,9\n500,1,2\n1000,2,4\n1500,3,6\n"
    log, _ = read(text, 0.5, {"u": Source("F"), "x": Source("CH1", 0.5, 1)})
    assert log.inputs.ravel().tolist() == [1000, 2000]
    assert log.readings[:, 0].tolist() == [2, 3, 4]


def test_a_missing_reading_is_left_out_and_never_interpolated(read):
    log, notes = read("time,u,x\n0,1,0\n0.5,2,\n1,3,NaN\n1.5,4,#N/A\n2,5,2\n2.5,,2.5\n")
    np.testing.assert_array_equal(log.readings[:, 0], [0, NAN, NAN, NAN, 2, 2.5])
    assert "x has no value in 3 of the rows" in notes
    assert not log.timing.any()


@pytest.mark.parametrize(
    ("cells", "taken"),
    [
        (",,7,,,8", [NAN, NAN, 7, NAN, NAN, 8]),
        ("0,0,0,0,8", [NAN, NAN, NAN, NAN, 8]),  # as long as the horizon, so it is due there
        ("0,0,0,7,7,7", [NAN] * 6),  # held, and nothing says when it was read
    ],
)
def test_an_assay_counts_where_it_stands_alone_or_is_due(read, cells, taken):
    rows = (f"{k / 2},1,0,{cell}\n" for k, cell in enumerate(cells.split(",")))
    np.testing.assert_array_equal(read("time,u,x,assay\n" + "".join(rows))[0].readings[:, 1], taken)


def test_a_gap_in_the_inputs_ends_the_log_unless_they_were_held(read):
    text = table([0, 0.5, 1, 2, 2.5], stairs(0.5))
    log, notes = read(text)
    assert log.inputs.ravel().tolist() == [0, 1, 2]
    assert "No row gives u in step 3 of 5" in notes
    log, _ = read(text, hold="rows")
    assert log.inputs.ravel().tolist() == [0, 1, 2, 2, 4]
    np.testing.assert_array_equal(log.readings[:, 0], [0, 0.5, 1, NAN, 2, 2.5])


def test_a_slow_log_needs_a_constant_input_or_a_word_on_the_hold(read):
    with pytest.raises(ValueError, match=r"u is logged every 1 s and dt is 0\.5 s.*--hold rows"):
        read(table(range(3), stairs(1)))
    assert read(table(range(3), stairs(1)), hold="rows")[0].inputs.ravel().tolist() == [0, 0, 1, 1]
    assert read(table(range(3), lambda t: 7))[0].inputs.ravel().tolist() == [7] * 4


@pytest.mark.parametrize(
    ("interval", "every", "dt"), [(0.125, 0.125, 0.125), (0.05, 0.2, 0.1), (0.35, 0.35, 0.35)]
)
def test_inputs_that_change_within_a_step_are_refused_or_followed(read, interval, every, dt):
    text = table(interval * np.arange(21), stairs(every))
    for hold in None, "steps":
        with pytest.raises(
            ValueError, match=r"u changes at .* within a step of 0\.5 s.*--hold rows"
        ):
            read(text, hold=hold)
    log, _ = read(text, hold="rows")
    times = dt * np.arange(round(20 * interval / dt) + 1)
    assert log.dt == pytest.approx(dt)
    assert log.inputs.ravel().tolist() == [*map(stairs(every), times[:-1])]
    np.testing.assert_allclose(log.readings[:, 0], times)


@pytest.mark.parametrize("interval", [0.025, 0.15])
def test_a_change_that_may_be_at_its_row_or_at_the_step_needs_a_word(read, interval):
    text = table(interval * np.arange(round(1.5 / interval) + 1), lambda t: int(t > 0.501))
    with pytest.raises(ValueError, match=r"or at the step before.*--hold steps.*--hold rows"):
        read(text)
    assert read(text, hold="steps")[0].inputs.ravel().tolist() == [0, 1, 1]
    log, _ = read(text, hold="rows")
    assert log.dt * log.inputs.argmax() == pytest.approx(0.525 if interval < 0.1 else 0.6)


@pytest.mark.parametrize(
    "times", [0.0731 * np.arange(43), 0.5 * np.arange(7) + [0, 0.01, 0.01, -0.01, 0.02, 0, 0]]
)
def test_a_logger_that_jitters_or_runs_freely_needs_none(read, times):
    log, notes = read(table(times, stairs(0.5, -0.011 * (len(times) < 10))))
    assert log.inputs.ravel().tolist() == [*range(6)]
    assert np.abs(log.readings[:, 0] - 0.5 * np.arange(7)).max() <= log.timing[0] + 1e-9
    assert "taken to change at the steps" in notes


def test_a_mat_file_may_lack_a_sensor_and_the_last_input(read):
    log, notes = read({"t": [0, 0.5, 1], "u": [1.0, 2], "x": [0, NAN, 3]})
    assert log.inputs.ravel().tolist() == [1, 2]
    np.testing.assert_array_equal(log.readings, [[0, NAN], [NAN, NAN], [3, NAN]])
    assert "no channel for assay" in notes


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("time,F,x\n0,1,0\n0.5,1,1\n", r"no column 'u'.*--column u=F"),
        ("time,u,x\n0,,0\n0.5,1,1\n1,1,1\n", "u has no value at the start"),
        ("time,u,x\n0,1,0\n0.5,1,1.2.3\n", "line 3, column 3: '1.2.3' is not a number"),
        ("time,u,x\n0,1,0\n", "no sensor is read at a step after the start"),
        ("time,u,x\n0,1,\n0.5,1,\n", "no sensor is read at a step after the start"),
        ("time,u,x\n0,1,0\n0,2,0\n0,3,0\n2,4,0\n2,5,0\n", "the clock is slower than the steps"),
    ],
)
def test_a_faulty_log_is_refused_with_the_cause(read, text, fault):
    with pytest.raises(ValueError, match=rf"log\.csv: .*{fault}"):
        read(text, hold="rows")


def test_a_file_with_no_sensor_says_which_channels_it_has(read):
    with pytest.raises(Absent, match="--column x=CH1"):
        read(table([0, 0.5], stairs(1), "time,u,CH1"))


def test_a_folder_gives_its_logs_in_order(tmp_path):
    for name in "b.CSV", "a.mat", "photo.png", ".hidden.csv":
        (tmp_path / name).touch()
    logs, others = logs_in([tmp_path])
    assert [path.name for path in (*logs, *others)] == ["a.mat", "b.CSV", "photo.png"]
    assert len(logs) == 2
