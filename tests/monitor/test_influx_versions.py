"""The replies of InfluxDB 2 and 3, and of what may stand in front of them."""

import time

import pytest
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse

from fedecg.errors import InputError
from fedecg.monitor.connection import PASSWORD_VARIABLE, TOKEN_VARIABLE, USER_VARIABLE
from fedecg.monitor.influx import Influx
from tests.monitor.mocks import TOKEN, Version2, Version3, Version3BehindProxy, running
from tests.monitor.test_influx import lines
from tests.simulation.commands import wait_until

BAD = {
    "retention": "ecg value=1 1",
    "type": 'ecg value="text" 1700000000000000000',
    "field": r"ecg,name=partial\ write value= 1700000000000000000",
}


@pytest.fixture(autouse=True)
def token(monkeypatch, no_credentials):
    monkeypatch.setenv(TOKEN_VARIABLE, f"{TOKEN}\n")  # as read from a file


@pytest.fixture(params=[Version2, Version3, Version3BehindProxy])
def server(request):
    with running(request.param()) as server:
        yield server


@pytest.fixture
def version_2():
    with running(Version2()) as server:
        yield server


def send(server, points):
    said = []
    with Influx(server.url, said.append) as sink:
        sink.write(points)
    return sink.complete, said


def test_a_token_writes_without_a_word(server):
    assert send(server, lines(range(10))) == (True, [])
    assert server.points == set(lines(range(10)))


@pytest.mark.parametrize("cause", BAD)
def test_every_sound_point_arrives_beside_bad_ones(server, cause):
    points = list(lines(range(12_000)))
    for place in (0, 4999, 5000, 12_003):
        points.insert(place, BAD[cause])
    complete, (warning,) = send(server, points)
    assert server.points == set(lines(range(12_000)))
    assert not complete and "dropped" in warning and cause in warning
    assert len(server.batches) < 250
    assert send(server, []) == (True, [])  # nothing is left to hold up the next run


@pytest.mark.parametrize("version", [Version2, Version3])
def test_a_column_of_the_wrong_type_takes_a_request_or_two(version):
    with running(version()) as server:
        send(server, [*(f'ecg value="x" {n}' for n in range(4000)), "beat seconds=1 17"])
    assert server.points == {"beat seconds=1 17"}
    assert len(server.batches) <= 3


def test_a_422_that_claims_no_partial_write_is_not_taken_for_one(version_2):
    refusal = JSONResponse({"code": "unprocessable entity", "message": "schema conflict"}, 422)
    version_2.interpose = lambda batch: refusal if BAD["type"] in batch else None
    send(version_2, [*lines(range(5)), BAD["type"], *lines(range(5, 9))])
    assert version_2.points == set(lines(range(9)))


NO_TABLE = {"error_message": "Update to schema would exceed number of tables limit of 2000 tables"}
NO_SERIES = "partial write: max-series-per-database limit exceeded: (1000000) dropped=9"


@pytest.mark.parametrize(
    ("response", "even_if_empty", "cause"),
    [
        (JSONResponse({"error": "partial write", "data": [NO_TABLE]}, 422), False, "2000 tables"),
        (JSONResponse({"error": "parsing failed", "data": NO_TABLE}, 400), False, "2000 tables"),
        (JSONResponse({"error": NO_SERIES}, 400), False, "max-series"),
        (JSONResponse({"error": "partial write: timeout"}, 500), False, "timeout"),
        (JSONResponse({"message": "bucket is\n\x1b[2Jlocked"}, 400), True, "bucket is  [2Jlocked"),
        (JSONResponse({"message": "token expired"}, 401), True, "token expired"),
        (HTMLResponse("<h1>Bad Request</h1>", 400), False, "HTTP status 400"),
        (HTMLResponse("<h1>Sign in</h1>", 200), True, "HTTP status 200"),
        (HTMLResponse("<h1>Too large</h1>", 413), False, "HTTP status 413"),
        (JSONResponse([1], 422), False, "[1]"),
    ],
)
def test_points_wait_out_a_refusal_that_is_not_their_fault(
    version_2, response, even_if_empty, cause
):
    said = []
    with Influx(version_2.url, said.append) as sink:
        version_2.interpose = lambda batch: response if batch or even_if_empty else None
        sink.write(lines(range(9)))
        wait_until(lambda: said)
        version_2.interpose = lambda batch: None
    assert (version_2.points, sink.complete) == (set(lines(range(9))), True)
    assert cause in said[0] and "Points wait on disk" in said[0]


def test_a_limit_on_size_is_learnt_once(version_2):
    refusal = JSONResponse({"code": "request too large", "message": "unable to read data"}, 413)
    version_2.interpose = lambda batch: refusal if len(batch) > 700 else None
    assert send(version_2, lines(range(20_000))) == (True, [])
    assert version_2.points == set(lines(range(20_000)))
    assert sum(len(batch) > 700 for batch in version_2.batches) == 1 + 2 + 4


def test_it_waits_as_long_as_it_is_asked_to(version_2):
    times = []

    def busy_at_first(batch):
        times.extend([time.monotonic()] if batch else [])
        return PlainTextResponse("busy", 429, {"Retry-After": "1"}) if len(times) < 2 else None

    version_2.interpose = busy_at_first
    assert send(version_2, lines(range(3)))[0]
    assert times[1] - times[0] >= 1


def test_a_wrong_token_or_database_is_refused_at_the_start(server, monkeypatch):
    with pytest.raises(InputError, match="Check --influx"), Influx(f"{server.url}!", print):
        pass
    monkeypatch.setenv(TOKEN_VARIABLE, "hunter2")
    with pytest.raises(InputError, match=TOKEN_VARIABLE) as refusal, Influx(server.url, print):
        pass
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "variables",
    [
        {TOKEN_VARIABLE: "Token hunter2"},
        {TOKEN_VARIABLE: "hunter2\r\nHost: x"},
        {TOKEN_VARIABLE: "“hunter2”"},
        {USER_VARIABLE: "ward", PASSWORD_VARIABLE: "hunter2"},
    ],
)
def test_unusable_credentials_are_named_and_not_repeated(version_2, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=TOKEN_VARIABLE) as refusal:
        Influx(version_2.url, print)
    assert "hunter2" not in str(refusal.value)
