//! Reading numbers off step functions.

/// Values within this of a quantile's level are on it, whatever rounding did to the product.
const ON_LEVEL: f64 = 1e-10;

/// Right-continuous step functions laid end to end.
#[derive(Debug, Clone, Copy)]
pub struct Steps<'a> {
    /// Curve `c` has the steps from `bounds[c]` up to `bounds[c + 1]`.
    pub bounds: &'a [u32],
    pub time: &'a [f64],
}

impl Steps<'_> {
    fn curves(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        self.bounds.windows(2).map(|bounds| bounds[0] as usize..bounds[1] as usize)
    }

    /// For each curve and then each time, the step in force, or -1 before the curve's first.
    pub fn locate(&self, times: &[f64]) -> Vec<i64> {
        let of_curve = |steps: std::ops::Range<usize>| {
            times.iter().map(move |time| {
                match self.time[steps.clone()].partition_point(|t| t <= time) {
                    0 => -1,
                    passed => (steps.start + passed - 1) as i64,
                }
            })
        };
        self.curves().flat_map(of_curve).collect()
    }

    /// For each curve, the first time at which `survival` is at most `level`, or NaN.
    ///
    /// With `midpoint`, a curve that sits exactly on the level gives the middle of that plateau.
    pub fn crossing(&self, survival: &[f64], level: f64, midpoint: bool) -> Vec<f64> {
        let of_curve = |steps: std::ops::Range<usize>| {
            let first = steps.clone().find(|&step| survival[step] <= level + ON_LEVEL)?;
            let leaves = (first..steps.end).find(|&step| survival[step] < level - ON_LEVEL);
            let end = if midpoint { leaves.unwrap_or(steps.end - 1) } else { first };
            Some(0.5 * (self.time[first] + self.time[end]))
        };
        self.curves().map(|steps| of_curve(steps).unwrap_or(f64::NAN)).collect()
    }

    /// For each curve, the mean of the smaller of the event time and `tau`.
    pub fn restricted_mean(&self, survival: &[f64], tau: f64) -> Vec<f64> {
        let of_curve = |steps: std::ops::Range<usize>| {
            let (mut area, mut until) = (0.0, tau);
            for step in steps.rev().filter(|&step| self.time[step] < tau) {
                area += survival[step] * (until - self.time[step]);
                until = self.time[step];
            }
            area + until
        };
        self.curves().map(of_curve).collect()
    }
}
