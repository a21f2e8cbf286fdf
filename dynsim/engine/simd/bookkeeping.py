"""The LLVM functions that move members into and out of lanes, and write their records."""

from dynsim.engine.simd.target import stack_probes

# %lanes holds a row of {lanes} values for each field. %book holds the next waiting member, and then the
# member in each lane. %ended, %live and %writing have a bit for each lane.
_TEXT = """
declare i64 @llvm.cttz.i64(i64, i1)

define private i64 @exchange(ptr %lanes, ptr %book, i64 %live0, i64 %ended0, ptr %rows, ptr %results, i64 %count) #0 {{
entry:
  br label %test
test:
  %ended = phi i64 [%ended0, %entry], [%rest, %refill], [%rest, %take]
  %live = phi i64 [%live0, %entry], [%without, %refill], [%with, %take]
  %any = icmp ne i64 %ended, 0
  br i1 %any, label %pick, label %exit
pick:
  %lane = call i64 @llvm.cttz.i64(i64 %ended, i1 1)
  %bit = shl i64 1, %lane
  %rest = xor i64 %ended, %bit
  %with = or i64 %live, %bit
  %without = xor i64 %with, %bit
  %column = getelementptr i64, ptr %lanes, i64 %lane
  %owner = getelementptr [1 x i64], ptr %book, i64 1, i64 %lane
  %occupied = icmp eq i64 %with, %live
  br i1 %occupied, label %retire, label %refill
retire:
  %old = load i64, ptr %owner
  %result = getelementptr [{outputs} x i64], ptr %results, i64 %old
{retiring}
  br label %refill
refill:
  %new = load i64, ptr %book
  %waiting = icmp slt i64 %new, %count
  br i1 %waiting, label %take, label %test
take:
  %row = getelementptr [{inputs} x i64], ptr %rows, i64 %new
{taking}
  store i64 %new, ptr %owner
  %following = add i64 %new, 1
  store i64 %following, ptr %book
  br label %test
exit:
  ret i64 %live
}}

define private void @record(ptr %fields, ptr %book, i64 %writing0, ptr %records, i64 %slots) #0 {{
entry:
  br label %test
test:
  %writing = phi i64 [%writing0, %entry], [%rest, %pick], [%rest, %write]
  %any = icmp ne i64 %writing, 0
  br i1 %any, label %pick, label %exit
pick:
  %lane = call i64 @llvm.cttz.i64(i64 %writing, i1 1)
  %bit = shl i64 1, %lane
  %rest = xor i64 %writing, %bit
  %column = getelementptr i64, ptr %fields, i64 %lane
  %wanted = load double, ptr %column
  %slot = fptosi double %wanted to i64
  %fits = icmp ult i64 %slot, %slots
  br i1 %fits, label %write, label %test
write:
  %owner = getelementptr [1 x i64], ptr %book, i64 1, i64 %lane
  %member = load i64, ptr %owner
  %first = mul i64 %member, %slots
  %at = add i64 %first, %slot
  %target = getelementptr [{recorded} x i64], ptr %records, i64 %at
  %values = getelementptr i64, ptr %column, i64 {lanes}
{recording}
  br label %test
exit:
  ret void
}}

attributes #0 = {{ noinline nounwind "min-legal-vector-width"="512" {probes} }}
; An aligned stack keeps spilled vectors within one cache line.
attributes #1 = {{ nounwind "min-legal-vector-width"="512" {probes} "stackrealign" alignstack=64 }}
!0 = !{{!"branch_weights", i32 1, i32 100000}}
"""


def bookkeeping(*, lanes: int, inputs: int, outputs: int, recorded: int) -> str:
    """The functions `@exchange` and `@record`, and the attributes that a kernel's functions refer to.

    Args:
        lanes: The members that run side by side.
        inputs: The values in the row that a member starts with.
        outputs: Those in the row that it ends with.
        recorded: Those in a record, without its slot.
    """
    return _TEXT.format(
        probes=stack_probes(),
        lanes=lanes,
        inputs=inputs,
        outputs=outputs,
        recorded=recorded,
        retiring=_copy("%column", lanes, "%result", 1, outputs),
        taking=_copy("%row", 1, "%column", lanes, inputs),
        recording=_copy("%values", lanes, "%target", 1, recorded),
    )


def _copy(source: str, source_stride: int, target: str, target_stride: int, count: int) -> str:
    """Written out, since a short loop costs more than what it moves."""
    return "\n".join(
        f"{source}.from{i} = getelementptr i64, ptr {source}, i64 {i * source_stride}\n"
        f"{source}.word{i} = load i64, ptr {source}.from{i}\n"
        f"{source}.to{i} = getelementptr i64, ptr {target}, i64 {i * target_stride}\n"
        f"store i64 {source}.word{i}, ptr {source}.to{i}"
        for i in range(count)
    )
