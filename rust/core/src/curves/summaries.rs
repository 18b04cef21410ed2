//! Reading numbers off step functions.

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
    pub fn crossing(&self, survival: &[f64], level: f64) -> Vec<f64> {
        let first = self.curves().map(|mut steps| steps.find(|&step| survival[step] <= level));
        first.map(|step| step.map_or(f64::NAN, |step| self.time[step])).collect()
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
