"""Make every figure of the paper, and a table of its claims with what was measured."""

from scripts.output import arguments
from scripts.paper import gaussian, linear, spacecraft

if __name__ == "__main__":
    out = arguments("paper", __doc__).out
    out.figure("level-sets", gaussian.level_sets())
    claims = [
        *gaussian.gps(out),
        *linear.moments(),
        *spacecraft.recursion(),
        *spacecraft.sensor_noise(out),
        *spacecraft.initial_covariance(out),
    ]
    out.figure("two-runs", spacecraft.two_runs())
    rows = [(*claim[:3], "yes" if claim.holds else "no") for claim in claims]
    out.table("Claims", ["Claim", "Expected", "Measured", "Holds"], rows)
    spacecraft.model_table(out)
    print(f"Written to {out.folder}")
