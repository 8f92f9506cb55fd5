"""Two instances of one site: which of them may write, and the state that passes from one to the other."""

from controller.standby.direct_line import Answer, Question
from controller.standby.lookout import Lookout
from controller.standby.pair import Pair
from controller.standby.permit import Permit
from controller.standby.records import Term
from controller.standby.succession import Succession

__all__ = ["Answer", "Lookout", "Pair", "Permit", "Question", "Succession", "Term"]
