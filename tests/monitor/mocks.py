"""Stand-ins for InfluxDB 2 and 3, on loopback, that give the replies of the real servers.

A point is too old if its time is 1, of the wrong type if its value is text, and malformed with no
value at all.
"""

from contextlib import contextmanager

from starlette.applications import Starlette
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from fedecg.web import listen, serving

TOKEN = "apiv3_s3cr-et=="


def is_old(line):
    return line.endswith(" 1")


def is_mistyped(line):
    return 'value="' in line


def is_malformed(line):
    return "value= " in line


class Mock:
    """While `interpose` returns a response for a request's lines, that is sent instead."""

    routes = ("/write",)

    def __init__(self):
        self.points, self.batches, self.interpose = set(), [], lambda lines: None

    async def answer(self, request):
        lines = (await request.body()).decode().splitlines()
        self.batches.append(lines)
        if request.headers.get("Authorization") != f"Token {TOKEN}":
            return self.unauthorized
        return self.interpose(lines) or self.write(request, lines)

    def store(self, lines):
        self.points.update(lines)
        return Response(status_code=204)


class Version2(Mock):
    unauthorized = JSONResponse({"code": "unauthorized", "message": "unauthorized access"}, 401)

    def write(self, request, lines):
        if request.query_params["db"] != "ecg":
            return JSONResponse({"code": "not found", "message": "no dbrp mapping found"}, 404)
        for line in filter(is_malformed, lines):
            message = f"unable to parse '{line}': missing field value"
            return JSONResponse({"code": "invalid", "message": message}, 400)
        sound = [line for line in lines if not is_old(line) and not is_mistyped(line)]
        stored = self.store(sound)
        if sound == lines:
            return stored
        reason = (
            "points beyond retention policy" if any(map(is_old, lines)) else "field type conflict"
        )
        message = f"failure writing points to database: partial write: {reason}"
        message += f" dropped={len(lines) - len(sound)}"
        return JSONResponse({"code": "unprocessable entity", "message": message}, 422)


class Version3(Mock):
    """On the route that it shares with 1.x, one bad point keeps the whole batch out."""

    routes = ("/write", "/api/v3/write_lp")
    unauthorized = JSONResponse({"error": "the request was not authenticated"}, 401)

    def write(self, request, lines):
        if request.query_params["db"] != "ecg":
            return JSONResponse({"error": "invalid character in database name", "data": None}, 400)
        if not lines:
            return PlainTextResponse("incoming write was empty", 400)
        faults = {
            line: {"original_line": line, "line_number": number, "error_message": fault}
            for number, line in enumerate(lines, 1)
            if (fault := self.fault(line))
        }
        if not faults:
            return self.store(lines)
        if request.url.path == "/write":
            error, data = "parsing failed for write_lp endpoint", next(iter(faults.values()))
        else:
            assert request.query_params["precision"] == "nanosecond"
            self.store(line for line in lines if line not in faults)
            error, data = "partial write of line protocol occurred", list(faults.values())
        return JSONResponse({"error": error, "data": data}, 400)

    def fault(self, line):
        if is_mistyped(line):
            return "invalid column type for column 'value'"
        if is_old(line):
            return "timestamp is outside of the retention period"
        return "No fields were provided" if is_malformed(line) else ""


class Version3BehindProxy(Version3):
    routes = ("/write",)


@contextmanager
def running(mock):
    app = Starlette(routes=[Route(path, mock.answer, methods=["POST"]) for path in mock.routes])
    with listen("127.0.0.1", 0, "--port") as listener, serving(app, listener):
        mock.url = f"http://127.0.0.1:{listener.getsockname()[1]}/ecg"
        yield mock
