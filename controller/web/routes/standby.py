"""What the two instances of a pair offer: the switch-over, and an answer to each other."""

from fastapi import APIRouter, HTTPException

from controller.service.runner import SwitchOver
from controller.standby import Answer, Question
from controller.web.access import Operator, TheBackend
from controller.web.carry_out import Change, CommandRoute, Done, Order, carry_out, sign

router = APIRouter(tags=["commands"], route_class=CommandRoute)


@router.post("/switch-over")
async def switch_over(user: Operator, backend: TheBackend, order: Order | None = None) -> Done:
    """Make the standby the active instance. It answers once that has taken over."""
    change = Change(
        command=SwitchOver(), action="switch_over", subject="", asked="switch over", done="Switched over"
    )
    return await carry_out(backend, [change], sign(user, order.note if order else ""))


@router.post("/standby/ask", include_in_schema=False)
async def answer_the_other(question: Question, backend: TheBackend) -> Answer:
    pairing = backend.service.pairing
    if answer := pairing.pair.answer(question) if pairing else None:
        return answer
    raise HTTPException(403, "only the other instance of a pair may ask this")
