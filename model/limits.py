"""The limits, in one place. docs/limits.md has the same table."""

from .errors import LimitError

SENSORS = 5_000_000
AGENTS = 50_000
PROCESSES = 256  # of one run over TCP or MQTT
FORKS = 16  # processes of one run in memory
LINKS = 2_000_000
NEIGHBOURS = 16_000  # within three supports of one sensor: they share a dense factorisation
NEIGHBOUR_PAIRS = 200_000_000
PARAMETERS = 2_000  # of a mean that is solved column by column
NONLINEAR_PARAMETERS = 100  # of a formula, Poisson, heat or plug-in mean
IMPLICIT_SENSORS = 50_000  # under a Poisson mean on the sensors, or a user's own equations
DOMAIN_CORNERS = 200  # of the polygon in which an equation holds
SEARCH_NUMBERS = 200_000_000  # held at once for all starts of a nonlinear mean
SPLINE_COEFFICIENTS = 5_000  # of the penalised tensor spline
POINTS = 50_000_000
STEPS = 1_000_000
SERIES_ROWS = 50_000_000  # sensors × steps
FIELD_ROWS = 20_000_000  # points × steps
TERMS = 12
EXACT_SENSORS = 600  # in one Kalman filter
MIXED_ROWS = 2_000_000  # of a mixed network, once its tracks are averaged
EXACT_ROWS = 8_000  # of those, in one exact solve
MIXED_PARAMETERS = 40  # of its mean
CLASSES = 12  # of its sensors, with its other quantities
AREAS = 50_000  # polygons in one file
AREA_NODES = 160_000  # that stand for one area
DRAWN = 500_000_000  # draws × points
CANDIDATES = 20_000  # places for a new sensor
CANDIDATES_OVER_TIME = 2_000  # with [time], their whole covariance is held
GENERATED_READINGS = 100_000_000
MAGNITUDE = 1e100  # of a reading, coordinate or covariate: sums of squares must stay finite
FILE_BYTES = 1 << 32  # of a table
UNPACKED_BYTES = 1 << 31  # of a gzip file, an archive, a workbook or a Parquet file
LINE_CHARACTERS = 1 << 21  # in a table of text
TABLE_COLUMNS = 20_000
TABLE_CELLS = 200_000_000  # of JSON, a GIS layer or a Parquet file
ABSENT_CELLS = 50_000_000  # that short rows or sparse records leave out
JSON_CHARACTERS = 1 << 28
JSON_DEPTH = 50
RASTER_CELLS = 100_000_000  # holes included
RASTER_BANDS = 65_535  # of a GeoTIFF: layers times steps
TRACE_LINE_BYTES = 1 << 28
FORMULA_LENGTH = 2_000
FORMULA_DEPTH = 100
SHARED_SENSORS = 5_000  # with consensus = "share", where every node does the whole work
SHARING_AGENTS = 256
FOLLOWED_SENSORS = 300  # with [time] on live sharing nodes, where every node filters them all
SHARED_STEPS = 4_096  # of [time] on a live node, and the records that a sharing node holds of each agent
SHARED_ROWS = 2_000_000  # in the table of one sharing agent, which must fit into one message
FRAME_BYTES = 1 << 20  # under the 2 MB that Mosquitto accepts
MESSAGE_BYTES = 1 << 28
LINK_BUFFER_BYTES = 1 << 29
WAITING_MESSAGES = 1_000_000  # that one agent holds for steps it has not reached
PAGE_BYTES = 4_800_000  # of field.html, without its floor plan
PLAN_BYTES = 3_000_000
NAMED_POINTS = 500
HISTORY_ESTIMATES = 120
HISTORY_SENSORS = 100
WEB_LINE_BYTES = 32_768  # of a request's address, or of one header
WEB_POINTS = 1_000
WEB_ADVICE = 50  # sensors to add, or to spare, in one request
WEB_RATE = 50  # requests a second, from one client to one route
WEB_WAITING = 16
WEB_CONNECTIONS = 64
WEB_IDLE = 30  # seconds


def require(amount: float, limit: float, what: str, advice: str) -> None:
    """Refuse an amount past its limit, and say what to change."""
    if amount > limit:
        raise LimitError(f"{amount:,.0f} {what} is past the limit of {limit:,.0f}. {advice}")
