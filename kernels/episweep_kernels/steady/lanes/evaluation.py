"""Two small kernels that only evaluate the field."""

from episweep_kernels.steady.lanes.tasks import Tasks
from episweep_kernels.tracing import Mask, loop, vector


class Evaluation(Tasks):
    """Gives the gains, the losses, and then the derivatives of each: as many rows as the option says."""

    def iterate(self) -> Mask:
        self.evaluate()
        return self.is_running

    def finish(self) -> None:
        for i in loop(0, self.batch.option.to_index()):
            self.write(i, self.part("gains")[i])


class Spread(Tasks):
    """Gives the state with a trace, of the option times the scale, in all that it would come to fill."""

    def __init__(self) -> None:
        super().__init__()
        self._traces = self.new_vector()

    def iterate(self) -> Mask:
        for i in self.states():  # They differ, so that nothing cancels by chance.
            self._traces[i] = self.batch.option * self.scale * (1 + 1 / (vector(i) + 1.7))
        self.fill_empty(self._traces)
        return self.is_running

    def finish(self) -> None:
        for i in self.states():
            self.write(i, self.part("x")[i])
