"""Steps the optimisers that a learner has registered, for one module each or for several at once."""

from typing import Any

from coagent_rllib.learning.optimizers.kinds import runs_users_code
from coagent_rllib.rllib import replicas


class OptimizerStep:
    """Steps the modules with rows in a minibatch. The others have no gradient, so momentum cannot move them.

    An *owner* is what an optimiser was registered under: a module, or ALL_MODULES.
    """

    def __init__(self, learner: Any, own_postprocessing: bool) -> None:
        self._learner = learner
        owners = list(learner._module_optimizers)
        self._optimizers = {owner: [each for _, each in learner.get_optimizers_for_module(owner)] for owner in owners}
        self._held = {
            owner: [parameter for each in own for parameter in learner._optimizer_parameters[each]]
            for owner, own in self._optimizers.items()
        }
        holders: dict[Any, list[str]] = {}
        for owner, parameters in self._held.items():
            for parameter in parameters:
                holders.setdefault(parameter, []).append(owner)
        self._parameters = {
            name: [parameter for parameter in module.parameters() if parameter in holders]
            for name, module in learner.module.items()
        }
        self.owners = {
            name: list(dict.fromkeys(owner for parameter in own for owner in holders[parameter]))
            for name, own in self._parameters.items()
        }
        self._settings = {owner: learner.config.get_config_for_module(owner) for owner in owners}
        self._postprocessed = {  # for the others, RLlib's postprocessing does nothing
            owner for owner, own in self._settings.items() if own.grad_clip or own.log_gradients or own_postprocessing
        }
        # The next minibatch overwrites a gradient, and the user's code may keep what it is shown.
        self._copied = {
            owner for owner, own in self._optimizers.items() if own_postprocessing or any(map(runs_users_code, own))
        }
        self.in_place = not self._copied  # the user's code may also replace a weight

    def __call__(self, modules: list[str]) -> None:
        parameters = [parameter for name in modules for parameter in self._parameters[name]]
        if self._learner.distributed:
            replicas.add_gradients(parameters)
        for owner in {owner: None for name in modules for owner in self.owners[name]}:
            if owner in self._copied:
                for parameter in self._held[owner]:
                    parameter.grad = None if parameter.grad is None else parameter.grad.clone()
            if owner in self._postprocessed:
                self._postprocess(owner)
            for optimizer in self._optimizers[owner]:
                optimizer.step()
        for parameter in parameters:
            parameter.grad = None

    def _postprocess(self, owner: str) -> None:
        gradients = {parameter: parameter.grad for parameter in self._held[owner]}
        gradients = self._learner.postprocess_gradients_for_module(
            module_id=owner, config=self._settings[owner], module_gradients_dict=gradients
        )
        for parameter, gradient in gradients.items():
            parameter.grad = gradient
