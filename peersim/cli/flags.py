"""Commands whose refusals name a setting by the flag that was typed."""

from typing import Any

from typer.core import TyperCommand

from peersim.errors import ConfigError
from peersim.fitting.other_packages import advice_on
from peersim.wording import on_command_line


class Command(TyperCommand):
    """Each parameter has the name of the setting that it gives, whatever its flag is called."""

    def invoke(self, ctx: Any) -> Any:
        flags = {}
        for parameter in self.params:
            name = str(parameter.name)
            is_flag = parameter.param_type_name == "option"
            if is_flag and ctx.get_parameter_source(name).name == "COMMANDLINE":
                is_negated = ctx.params[name] is False and parameter.secondary_opts
                flags[name] = parameter.secondary_opts[0] if is_negated else parameter.opts[0]
        with on_command_line(flags):
            return super().invoke(ctx)


class FitCommand(Command):
    """It also knows the options of other packages."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        own = {flag for parameter in self.params for flag in parameter.opts}
        for word in args:
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in own:
                with on_command_line({}):
                    advice = advice_on(flag.removeprefix("--").replace("-", "_"))
                if advice:
                    raise ConfigError(f"{flag} is not an option of fit. {advice}")
        return super().parse_args(ctx, args)
