import pytest

from fh.rithmic.connection.schema import pb
from tests.rithmic.rig import CONTRACT


@pytest.mark.parametrize(
    ("message", "violation"),
    [
        (pb.RequestReferenceData(symbol="ESH7"), "lacks exchange"),
        (pb.RequestMarketDataUpdate(**CONTRACT, request=pb.SUBSCRIBE, update_bits=1), "already has"),
        (pb.RequestTimeBarUpdate(**CONTRACT), "not served on this plant"),
        (pb.RequestLogin(), "not served on this plant"),
    ],
)
def test_a_bad_request_is_rejected_and_recorded(rig, message, violation):
    rig, answers = rig().live(), []
    rig.ticker.request(message, answers.append)
    assert violation in rig.until(lambda: answers)[0].text
    assert rig.venue.violations == [answers[0].text]


def test_a_request_after_logout_is_rejected(rig):
    rig = rig().live()
    rig.ticker.send(pb.RequestLogout())
    rig.ticker.send(pb.RequestProductCodes())
    assert "code 1034" in rig.problem()
