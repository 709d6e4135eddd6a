"""An agent's bench file, for taking up a new calibration while it runs."""

from testbed.errors import InputError
from testbed.radios import Calibration, Role, Settings, load_bench
from testbed.radios.calibration import save_calibration


class BenchFile:
    """The file as it was when the agent started, so that no calibration can move its limits."""

    def __init__(self, name: str, role: Role) -> None:
        self._name, self._role = name, role
        bench = load_bench(name, calibrated=False)
        others = {str(other): None for other in bench.nodes if other != role}
        self._bench = bench if bench.one_radio else bench.model_copy(update=others)

    def adopt(self, calibration: Calibration) -> tuple[Settings, str | None]:
        """The radio's settings under a calibration, and why it could not be saved, if so."""
        figures = getattr(calibration, self._role)
        if figures is None:
            raise InputError(f"the calibration has no figures for the {self._role}")
        # It was measured through this agent, whatever the other host's file calls the radio.
        figures = figures.model_copy(update={"address": self._bench.node(self._role).address})
        calibration = calibration.model_copy(update={self._role: figures})
        settings = self._bench.with_calibration(calibration).settings(self._role)
        try:
            saved = save_calibration(calibration, self._name)
        except InputError as error:
            return settings, str(error)
        return settings, None if saved else f"{self._name} is a shipped bench"
