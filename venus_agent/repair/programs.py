"""Running a resolver program on copies of a conflict's versions."""

import asyncio
import os
import signal
import tempfile
from contextlib import suppress
from pathlib import Path

from cluster.commands import humane_size, printable
from venus_agent.errors import CommandError
from venus_agent.repair.rules import PLACEHOLDERS
from venus_agent.settings import MIB

MAX_VERSION_BYTES = 32 * MIB
_MAX_SUFFIX_BYTES = 16
_COMPLAINT_BYTES = 200
_POLL_S = 0.1


async def run_program(
    command: list[str], path: bytes, versions: tuple[bytes, bytes, bytes], timeout_s: float
) -> bytes:
    """`versions` are base, mine and theirs. Gives what it printed, or raises CommandError."""
    suffix = os.fsdecode(os.path.splitext(path)[1][:_MAX_SUFFIX_BYTES])
    with tempfile.TemporaryDirectory(prefix="venus-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        arguments = _arguments(command, folder, suffix, versions)
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            try:
                process = await asyncio.create_subprocess_exec(
                    *arguments,
                    stdin=asyncio.subprocess.DEVNULL,
                    stdout=output,
                    stderr=errors,
                    cwd=folder,
                    env=os.environ | {"CODETTA_PATH": os.fsdecode(path)},
                    start_new_session=True,
                )
            except OSError as error:
                raise CommandError(f"the program could not start: {error.strerror}") from None
            status = await _wait(process, (output.fileno(), errors.fileno()), timeout_s)
            result = os.pread(output.fileno(), MAX_VERSION_BYTES, 0)
            complaint = os.pread(errors.fileno(), _COMPLAINT_BYTES, 0).strip().partition(b"\n")[0]
    if status:
        detail = f": {printable(complaint)}" if complaint else ""
        raise CommandError(f"the program ended with status {status}{detail}")
    if not result:
        # Most likely it has changed a file in place, and an empty result would wipe both edits.
        raise CommandError("the program printed nothing; it must print the result")
    return result


def _arguments(
    command: list[str], folder: Path, suffix: str, versions: tuple[bytes, ...]
) -> list[str]:
    program, *arguments = command
    if not any(name in argument for name in PLACEHOLDERS for argument in arguments):
        arguments += PLACEHOLDERS
    for name, data in zip(PLACEHOLDERS, versions, strict=True):
        file = folder / (name.strip("{}") + suffix)
        file.write_bytes(data)
        arguments = [argument.replace(name, str(file)) for argument in arguments]
    return [program, *arguments]


async def _wait(
    process: asyncio.subprocess.Process, outputs: tuple[int, ...], timeout_s: float
) -> int:
    try:
        async with asyncio.timeout(timeout_s):
            while True:
                with suppress(TimeoutError):
                    await asyncio.wait_for(process.wait(), _POLL_S)
                if any(os.fstat(output).st_size > MAX_VERSION_BYTES for output in outputs):
                    limit = humane_size(MAX_VERSION_BYTES)
                    raise CommandError(f"the program printed more than {limit}")
                if process.returncode is not None:
                    return process.returncode
    except TimeoutError:
        raise CommandError(f"the program did not finish within {timeout_s:g} s") from None
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
