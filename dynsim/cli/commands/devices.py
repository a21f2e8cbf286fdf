"""`dynsim devices`."""

from dynsim.cli import options


def devices(as_json: options.AsJson = False) -> None:
    """Say which cores and accelerators are visible, and which a large run would use."""
    import math

    import jax

    from dynsim.cli.outputs import show
    from dynsim.engine.devices import FEWEST_MEMBERS, devices_for, listing, thread_count, visible
    from dynsim.engine.simd.target import host

    cpu = host()
    cores = thread_count()
    accelerators = [device for device in visible() if device.is_accelerator]
    lines = [f"CPU: {cores} {'cores' if cores > 1 else 'core'}, {cpu.cpu} with {cpu.name} vectors"]
    lines += [f"{d.platform.upper()} {d.handle.id}: {d.kind}, {d.memory / 1e9:.1f} GB for JAX" for d in accelerators]
    if not accelerators:
        lines.append(
            f'JAX {jax.__version__} sees no accelerator. For NVIDIA GPUs, run `pip install ".[cuda]"`, and check '
            "CUDA_VISIBLE_DEVICES and JAX_PLATFORMS."
        )

    used = {}
    for precision in ("float64", "float32"):
        chosen, passed_over = devices_for(precision, "auto", math.inf)
        engine = "simd" if cpu.has_fma and not chosen[0].is_accelerator else "xla"
        used[precision] = {"engine": engine, "devices": listing(chosen) if chosen[0].is_accelerator else "the CPU"}
        because = f", since {passed_over}" if passed_over else ""
        lines.append(f"In {precision}, --engine auto takes {engine} on {used[precision]['devices']}{because}.")
    if accelerators:
        lines.append(f"A run of fewer than {FEWEST_MEMBERS:,} members stays on the CPU.")

    summary = {
        "jax": jax.__version__,
        "cpu": {"cores": cores, "name": cpu.cpu, "vectors": cpu.name},
        "accelerators": [{"platform": d.platform, "kind": d.kind, "memory": d.memory} for d in accelerators],
        "auto": used,
    }
    show("\n".join(lines), summary, as_json=as_json)
