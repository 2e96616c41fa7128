"""Let XLA call a `Routine`, through its foreign function interface."""

from __future__ import annotations

import ctypes
import math
import re
import threading
from pathlib import Path
from string import Template

import jax

from gnep_jax._backends.llvm.assembly import UnsuitableError
from gnep_jax._backends.llvm.machine import MachineCode, compiled
from gnep_jax._backends.llvm.routine import Image

# XLA would not notice if the types below no longer fit, and the process could crash. These are the
# versions of its foreign function interface against which they were checked.
_KNOWN_INTERFACES = ("0.3", "0.4", "0.5")
_BLOCK = 64  # cases that a thread takes at a time

# The types are those of version 0.3 of xla/ffi/api/c_api.h, which jaxlib ships. Each begins with
# its own size and a pointer to extensions. XLA's threads share a batch as a `Job`, and the last to
# finish tells XLA. None waits for another, which could deadlock a busy pool.
_MODULE = """
%List = type {i64, ptr, i64, ptr, ptr}
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List, {i64, ptr, i64, ptr, ptr, ptr}, ptr}
%Buffer = type {i64, ptr, i32, ptr, i64, ptr}
%Version = type {i64, ptr, i32, i32}
%Metadata = type {i64, %Version}
%Extension = type {i64, i32, ptr, ptr}
%Api = type {i64, ptr, %Version, ptr, [15 x ptr]}
%Question = type {i64, ptr, ptr, ptr, ptr}
; the next case, all cases, the threads at work, the Api, the future, and the routine's tables
%Job = type {i64, i64, i64, ptr, ptr, [$tables x ptr], [$tables x i64]}

declare ptr @malloc(i64)
declare void @free(ptr)

define ptr @run(ptr %frame) {
  %extension = load ptr, at %Frame %frame 1
  %is_call = icmp eq ptr %extension, null
  br i1 %is_call, label %call, label %describe
describe:
  %metadata = load ptr, at %Extension %extension 3
  store %Version {i64 24, ptr null, i32 0, i32 3}, at %Metadata %metadata 1
  ret ptr null
call:
  %answer = alloca i64
  %job = call ptr @malloc(i64 ptrtoint (ptr getelementptr (%Job, ptr null, i64 1) to i64))
  %inputs = load ptr, at %Frame %frame 5 4
  %outputs = load ptr, at %Frame %frame 6 4
  $notes
  br i1 %is_batch, label %batch, label %alone
batch:
  %sizes = load ptr, at %Buffer %result 5
  %cases = load i64, ptr %sizes
  %is_large = icmp sgt i64 %cases, $block
  br i1 %is_large, label %count_threads, label %alone
count_threads:
  %api = load ptr, at %Frame %frame 2
  %context = load ptr, at %Frame %frame 3
  store i64 1, ptr %answer
  call ptr @ask(ptr %api, i64 $count_threads, ptr %context, ptr %answer, ptr null)
  %threads = load i64, ptr %answer
  %has_pool = icmp sgt i64 %threads, 1
  br i1 %has_pool, label %share, label %alone
share:
  %future = call ptr @ask(ptr %api, i64 $make_future, ptr null, ptr null, ptr null)
  store ptr %future, at %Frame %frame 8
  store i64 0, at %Job %job 0
  store i64 %cases, at %Job %job 1
  store i64 %threads, at %Job %job 2
  store ptr %api, at %Job %job 3
  store ptr %future, at %Job %job 4
  br label %schedule
schedule:
  %begun = phi i64 [1, %share], [%more, %schedule]
  call ptr @ask(ptr %api, i64 $schedule, ptr %context, ptr @work, ptr %job)
  %more = add i64 %begun, 1
  %is_all = icmp eq i64 %more, %threads
  br i1 %is_all, label %join_in, label %schedule
join_in:
  call void @work(ptr %job)
  ret ptr null
alone:
  %count = phi i64 [1, %call], [%cases, %batch], [%cases, %count_threads]
  call void $routine(i64 0, i64 %count, at %Job %job 5, at %Job %job 6)
  call void @free(ptr %job)
  ret ptr null
}

define private void @work(ptr %job) {
  %cases = load i64, at %Job %job 1
  br label %take
take:
  %first = atomicrmw add ptr %job, i64 $block monotonic
  %left = sub i64 %cases, %first
  %is_left = icmp sgt i64 %left, 0
  br i1 %is_left, label %solve, label %leave
solve:
  %count = call i64 @llvm.smin.i64(i64 %left, i64 $block)
  call void $routine(i64 %first, i64 %count, at %Job %job 5, at %Job %job 6)
  br label %take
leave:
  %at_work = atomicrmw sub at %Job %job 2, i64 1 acq_rel
  %is_last = icmp eq i64 %at_work, 1
  br i1 %is_last, label %finish, label %done
finish:
  %api = load ptr, at %Job %job 3
  %future = load ptr, at %Job %job 4
  call void @free(ptr %job)
  call ptr @ask(ptr %api, i64 $finish_future, ptr %future, ptr null, ptr null)
  br label %done
done:
  ret void
}

; Call a function of the Api, and return what it left in place of %a. Only the count of threads
; can fail, where there is no pool, and it then stays 1.
define private ptr @ask(ptr %api, i64 %function, ptr %a, ptr %b, ptr %c) {
  %question = alloca %Question
  store %Question {i64 40, ptr null, ptr null, ptr null, ptr null}, ptr %question
  store ptr %a, at %Question %question 2
  store ptr %b, at %Question %question 3
  store ptr %c, at %Question %question 4
  %entry = getelementptr ptr, at %Api %api 4, i64 %function
  %callee = load ptr, ptr %entry
  %error = call ptr %callee(ptr %question)
  %failed = icmp ne ptr %error, null
  br i1 %failed, label %drop, label %done
drop:
  call ptr @ask(ptr %api, i64 $drop_error, ptr %error, ptr null, ptr null)
  br label %done
done:
  %answer = load ptr, at %Question %question 2
  ret ptr %answer
}
"""
_API = {
    "drop_error": 2,
    "schedule": 11,
    "count_threads": 12,
    "make_future": 13,
    "finish_future": 14,
}

# A buffer with one more axis than the routine was compiled for has a row for each case.
_NOTE = """
  %entry$k = getelementptr ptr, ptr $buffers, i64 $position
  $buffer = load ptr, ptr %entry$k
  %data$k = load ptr, at %Buffer $buffer 3
  %rank$k = load i64, at %Buffer $buffer 4
  $has_rows = icmp sgt i64 %rank$k, $rank
  %stride$k = select i1 $has_rows, i64 $row_bytes, i64 0
  store ptr %data$k, at %Job %job 5 $k
  store i64 %stride$k, at %Job %job 6 $k
"""

# XLA cannot forget a handler, so the code of each must last.
_registered: dict[str, tuple[MachineCode, MachineCode]] = {}
_lock = threading.Lock()


def require_known_interface() -> None:
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text("utf-8")
    version = ".".join(re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header))
    if version not in _KNOWN_INTERFACES:
        raise UnsuitableError(
            f"version {version} of XLA's interface is untested, and GNEP_JAX_TUNED=1 would try it"
        )


def registered(image: Image) -> str:
    """The routine's name in XLA. It is the same in every process, so JAX's cache on disk works."""
    name = f"gnep_jax_{image.digest}"
    with _lock:
        if name not in _registered:
            routine = MachineCode(image.object_file, image.library)
            code = MachineCode(compiled(_handler(image, routine.address)), ["malloc", "free"])
            capsule = jax.ffi.pycapsule(ctypes.c_void_p(code.address))
            try:
                jax.ffi.register_ffi_target(name, capsule, platform="cpu")
            except jax.errors.JaxRuntimeError as error:
                raise UnsuitableError(f"XLA refused its handler: {error}") from error
            _registered[name] = code, routine
    return name


def _handler(image: Image, address: int) -> str:
    notes, inputs = [], len(image.inputs)
    for k, (shape, dtype) in enumerate([*image.inputs, *image.outputs]):
        note = Template(_NOTE).substitute(
            k=k,
            buffers="%inputs" if k < inputs else "%outputs",
            position=k if k < inputs else k - inputs,
            buffer="%result" if k == inputs else f"%buffer{k}",
            has_rows="%is_batch" if k == inputs else f"%has_rows{k}",
            rank=len(shape),
            row_bytes=math.prod(shape) * dtype.itemsize,
        )
        notes.append(note)
    text = Template(_MODULE).substitute(
        _API,
        tables=len(notes),
        notes="".join(notes),
        block=_BLOCK,
        routine=f"inttoptr (i64 {address} to ptr)",
    )
    return "\n".join(_spelled_out(line, k) for k, line in enumerate(text.splitlines()))


def _spelled_out(line: str, number: int) -> str:
    """Above, `at %Type %pointer 1 2` stands for the address of field 2 of field 1."""
    before = []

    def address(match: re.Match[str]) -> str:
        name, fields = f"%at{number}.{match.start()}", match[3].replace(" ", ", i32 ")
        before.append(f"{name} = getelementptr {match[1]}, ptr {match[2]}, i32 0{fields}")
        return f"ptr {name}"

    line = re.sub(r"\bat (%\w+) (%\w+)((?: \d+)+)", address, line)
    return "\n".join([*before, line])
