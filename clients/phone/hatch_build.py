"""The build hook that puts the phone's page in a wheel. Without Node, the wheel goes without."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PAGE = "fedecg/deployment/phones/page"
MODEL = "fedecg/models/builtin.safetensors"


class PageHook(BuildHookInterface):
    """It builds in a scratch folder, from the lock file, whatever the checkout has installed."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        root, scratch = Path(self.root), Path(self._scratch.name)
        if not (npm := shutil.which("npm")):
            self.app.display_warning("npm was not found, so the page for phones is left out.")
            return
        sources = scratch / "clients/phone"
        shutil.copytree(root / "clients/phone", sources, ignore=lambda *_: ["node_modules"])
        shutil.copy(root / "pyproject.toml", scratch)
        (scratch / MODEL).parent.mkdir(parents=True)
        try:
            shutil.copy(root / MODEL, scratch / MODEL)
            for command in (["ci", "--omit=dev", "--prefer-offline"], ["run", "build"]):
                subprocess.run([npm, *command], cwd=sources, check=True, timeout=600)
        except (OSError, subprocess.SubprocessError) as error:
            self.app.display_warning(f"The page for phones is left out: {error}")
            return
        if version == "editable":
            shutil.rmtree(root / PAGE, ignore_errors=True)
            shutil.copytree(scratch / PAGE, root / PAGE)
        else:
            build_data["force_include"][str(scratch / PAGE)] = PAGE

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
