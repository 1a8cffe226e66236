"""Supervision in shadow mode: another controller drives, so a gain is only ever proposed."""

from mflqr.supervision.findings import Finding, Ruled
from mflqr.supervision.life import Gain, Stage
from mflqr.supervision.messages import Notice
from mflqr.supervision.supervisor import Supervisor
from mflqr.supervision.verdicts import Verdict


class ShadowSupervisor(Supervisor):
    """Its accepted gain is the one that it would use: the latest certified proposal, or the start."""

    def take(self, finding: Finding) -> None:
        if not isinstance(finding, Ruled):
            super().take(finding)
            return
        books = self.books
        ruling = finding.ruling
        before = self.state.gains[self.state.accepted].K if finding.before is None else finding.before
        number = None
        if ruling.verdict is Verdict.CERTIFIED:
            number = self.state.lines
            books.set(gains={self.state.start: self.state.gains[self.state.start]}, accepted=number)
            books.enter(Gain(number, ruling.K, Stage.CANDIDATE, number, ruling.reason, finding.figures))
        books.write(ruling, number, before=before, episode=finding.episode, **finding.figures)

    def _journalled(self, line: int, written: bool) -> None:
        self.started |= written

    def _tell_of_devices(self, verdict: Verdict, text: str) -> None:
        """Nothing is done to a device, so only the finding is told."""
        finding = text if verdict is Verdict.REGROUPED else text.rpartition(";")[0] or text
        self.books.messages.append(Notice("warning", finding))
