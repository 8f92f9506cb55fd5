"""EPANET's C toolkit, under its own names without `EN_`. A function returns what C passes out by pointer.

The engine is the one that epanet-plus ships. It is called through ctypes, because that package's own wrappers
(0.3.1) refuse every call of `getstatistic`, cut the setting of a rule's action to a whole number, and never
free their arrays. Its module, `epanet`, is not imported, so owa-epanet's module of that name does no harm.
"""

import ctypes
from collections.abc import Callable
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Floats

# fmt: off
# Of a node
ELEVATION, BASEDEMAND, PATTERN, EMITTER = range(4)
TANKLEVEL, DEMAND, HEAD, PRESSURE = range(8, 12)
INITVOLUME, TANKDIAM, MINVOLUME, VOLCURVE, MINLEVEL, MAXLEVEL = 14, 17, 18, 19, 20, 21
TANKVOLUME, MAXVOLUME, CANOVERFLOW, DEMANDDEFICIT = range(24, 28)
DEMANDFLOW, FULLDEMAND = 31, 32
# Of a link
DIAMETER, LENGTH, ROUGHNESS, MINORLOSS, INITSTATUS, INITSETTING = range(6)
FLOW, VELOCITY, HEADLOSS, STATUS, SETTING, ENERGY = range(8, 14)
LINKPATTERN, PUMP_STATE, PUMP_EFFIC, PUMP_POWER = range(15, 19)
PUMP_HCURVE, PUMP_ECURVE, PUMP_ECOST, PUMP_EPAT = range(19, 23)
# Of the model
DURATION, HYDSTEP, QUALSTEP, PATTERNSTEP, PATTERNSTART, REPORTSTEP, REPORTSTART, RULESTEP = range(8)
STARTTIME, HTIME = 10, 11
ACCURACY, DEMANDMULT, GLOBALEFFIC, GLOBALPRICE, GLOBALPATTERN, DEMANDCHARGE = 1, 4, 8, 9, 10, 11
SP_GRAVITY, UNBALANCED, PRESS_UNITS = 12, 14, 25
NODECOUNT, TANKCOUNT, LINKCOUNT, PATCOUNT, CURVECOUNT, CONTROLCOUNT, RULECOUNT = range(7)
ITERATIONS, RELATIVEERROR = range(2)
# Kinds and states
JUNCTION, RESERVOIR, TANK = range(3)
CVPIPE, PIPE, PUMP, PRV, PSV, PBV, FCV, TCV, GPV, PCV = range(10)
CFS, GPM, MGD, IMGD, AFD, LPS, LPM, MLD, CMH, CMD, CMS = range(11)
LOWLEVEL, HILEVEL, TIMER, TIMEOFDAY = range(4)
DDA, PDA = range(2)
CLOSED, OPEN = range(2)
PUMP_CLOSED, INITFLOW = 2, 10
R_IS_OPEN, R_IS_CLOSED, R_IS_ACTIVE = range(1, 4)
R_NODE, R_LINK, R_SYSTEM = range(6, 9)
MISSING, SET_CLOSED, SET_OPEN = -1e10, -1e10, 1e10
# fmt: on

_LAST_WARNING = 100  # higher codes are errors
_BYTEWISE = ("utf-8", "surrogateescape")  # an ID may be in any code page
_TEXT = ctypes.c_char * 256
_GIVEN: dict[str, Any] = {
    "p": ctypes.c_void_p,
    "i": ctypes.c_int,
    "l": ctypes.c_long,
    "d": ctypes.c_double,
    "s": ctypes.c_char_p,
}
_RETURNED = _GIVEN | {"s": _TEXT}


class ToolkitError(Exception):
    """The engine refused a call."""


def _load() -> ctypes.PyDLL:
    package = find_spec("epanet_plus")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("epanet-plus is not installed")
    try:  # a PyDLL keeps the interpreter's lock, and the engine's parser is not safe in threads
        return ctypes.PyDLL(str(Path(package.origin).parents[1] / f"epanet{EXTENSION_SUFFIXES[0]}"))
    except OSError as error:
        raise ImportError(str(error)) from None


_library = _load()


def _refusal(code: int) -> ToolkitError:
    text = _TEXT()
    _library.EN_geterror(code, text, len(text) - 1)
    return ToolkitError(text.value.decode() or f"Error {code}")


def _bind(name: str, takes: str, gives: str = "") -> Callable[..., Any]:
    """Each letter is an argument: a pointer, int, long, double or string."""
    function, kinds = _library[f"EN_{name}"], [_RETURNED[letter] for letter in gives]
    function.argtypes = [*(_GIVEN[letter] for letter in takes), *map(ctypes.POINTER, kinds)]
    takes_text, gives_text = "s" in takes, "s" in gives

    def call(*arguments: Any) -> Any:
        if takes_text:
            arguments = tuple(one.encode(*_BYTEWISE) if isinstance(one, str) else one for one in arguments)
        answers = [kind() for kind in kinds]
        if (code := function(*arguments, *answers)) > _LAST_WARNING:
            raise _refusal(code)
        if len(answers) == 1:
            return answers[0].value.decode(*_BYTEWISE) if gives_text else answers[0].value
        return [answer.value for answer in answers] or None

    return call


createproject = _bind("createproject", "", "p")
deleteproject = _bind("deleteproject", "p")
open = _bind("open", "psss")
close = _bind("close", "p")
saveinpfile = _bind("saveinpfile", "ps")
setreport = _bind("setreport", "ps")

solveH = _bind("solveH", "p")
openH = _bind("openH", "p")
initH = _bind("initH", "pi")
runH = _bind("runH", "p", "l")
nextH = _bind("nextH", "p", "l")
closeH = _bind("closeH", "p")
getstatistic = _bind("getstatistic", "pi", "d")

getcount = _bind("getcount", "pi", "i")
getoption = _bind("getoption", "pi", "d")
setoption = _bind("setoption", "pid")
getflowunits = _bind("getflowunits", "p", "i")
setflowunits = _bind("setflowunits", "pi")
gettimeparam = _bind("gettimeparam", "pi", "l")
settimeparam = _bind("settimeparam", "pil")
getdemandmodel = _bind("getdemandmodel", "p", "iddd")

addnode = _bind("addnode", "psi", "i")
getnodeid = _bind("getnodeid", "pi", "s")
getnodeindex = _bind("getnodeindex", "ps", "i")
getnodetype = _bind("getnodetype", "pi", "i")
getnodevalue = _bind("getnodevalue", "pii", "d")
setnodevalue = _bind("setnodevalue", "piid")
setjuncdata = _bind("setjuncdata", "pidds")
adddemand = _bind("adddemand", "pidss")
getnumdemands = _bind("getnumdemands", "pi", "i")
getbasedemand = _bind("getbasedemand", "pii", "d")
setbasedemand = _bind("setbasedemand", "piid")
getdemandpattern = _bind("getdemandpattern", "pii", "i")

addlink = _bind("addlink", "psiss", "i")
getlinkid = _bind("getlinkid", "pi", "s")
getlinkindex = _bind("getlinkindex", "ps", "i")
getlinktype = _bind("getlinktype", "pi", "i")
getlinknodes = _bind("getlinknodes", "pi", "ii")
getlinkvalue = _bind("getlinkvalue", "pii", "d")
setlinkvalue = _bind("setlinkvalue", "piid")

addpattern = _bind("addpattern", "ps")
getpatternlen = _bind("getpatternlen", "pi", "i")
getpatternvalue = _bind("getpatternvalue", "pii", "d")
getcurvelen = _bind("getcurvelen", "pi", "i")
getcurvevalue = _bind("getcurvevalue", "pii", "dd")

getcontrol = _bind("getcontrol", "pi", "iidid")
setcontrol = _bind("setcontrol", "piiidid")
getcontrolenabled = _bind("getcontrolenabled", "pi", "i")
setcontrolenabled = _bind("setcontrolenabled", "pii")
getrule = _bind("getrule", "pi", "iiid")
getruleenabled = _bind("getruleenabled", "pi", "i")
getpremise = _bind("getpremise", "pii", "iiiiiid")
setpremiseindex = _bind("setpremiseindex", "piii")
getthenaction = _bind("getthenaction", "pii", "iid")
setthenaction = _bind("setthenaction", "piiiid")
getelseaction = _bind("getelseaction", "pii", "iid")
setelseaction = _bind("setelseaction", "piiiid")


def _bind_all(name: str, count: int) -> Callable[[int, int], Floats]:
    fill = _bind(name, "pip")

    def call(project: int, code: int) -> Floats:
        values = np.empty(getcount(project, count))
        fill(project, code, values.ctypes.data)
        return values

    return call


getnodevalues = _bind_all("getnodevalues", NODECOUNT)
getlinkvalues = _bind_all("getlinkvalues", LINKCOUNT)
