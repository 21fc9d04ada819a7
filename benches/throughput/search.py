"""Searches for the throughput of RFC 2544: the highest rate at which no frame is lost."""

from suite.lab import Json

from .generators import Generator, Trial

# A trial must send this share of its rate to pass. A generator that is held back loses no frames,
# but it has not offered the rate either.
KEPT_PACE = 0.97


def passes(trial: Trial, rate: int, loss: float) -> bool:
    lost = trial.sent - trial.received
    return lost <= loss * trial.sent and trial.sent >= KEPT_PACE * rate * trial.seconds


def measure(generator: Generator, size: int, steps: int, loss: float) -> Json:
    """Bisects the rates below the maximum in `steps` trials, or up to twice as many if none passes."""
    flat_out = generator.send(size, None)
    if flat_out.received == 0:
        raise RuntimeError(f"no frame of {size} bytes came back")
    low, high, best, trials = 0, int(flat_out.rate), None, list[Json]()
    while generator.paced and len(trials) < (steps if best else 2 * steps):
        rate = max(1, (low + high) // 2)
        trial = generator.send(size, rate)
        trials.append({"rate": rate, "sent": trial.sent, "received": trial.received})
        if passes(trial, rate, loss):
            low, best = rate, trial
        else:
            high = rate
    return {
        "size": size,
        "flat_out_mpps": flat_out.rate / 1e6,
        "lossless_mpps": low / 1e6 if best else None,
        "lossless_gbps": low * size * 8e-9 if best else None,
        "latency_us": best.latency_us if best else None,
        "trials": trials,
    }
