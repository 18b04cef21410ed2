//! Controls drawn from each event's risk set.

use super::RiskSets;

/// Some positions, of which any can be taken out at once.
struct Pool {
    members: Vec<u32>,
    /// By position.
    places: Vec<u32>,
}

impl Pool {
    fn push(&mut self, position: usize) {
        self.places[position] = self.members.len() as u32;
        self.members.push(position as u32);
    }

    fn move_to(&mut self, position: u32, place: usize) {
        let (from, other) = (self.places[position as usize], self.members[place]);
        self.members.swap(from as usize, place);
        (self.places[other as usize], self.places[position as usize]) = (from, place as u32);
    }
}

impl RiskSets {
    /// Pairs of the caller's rows: each event, beside up to `count` others who are at risk then.
    /// They are drawn without replacement, by `count` of the `uniforms` for each event.
    pub fn draw_controls(&self, count: usize, uniforms: &[f64]) -> Vec<[u32; 2]> {
        let mut pool = Pool { members: Vec::new(), places: vec![0; self.rows()] };
        let (mut pairs, mut draws) = (Vec::new(), uniforms.chunks(count));
        for step in self.steps(0..self.slots(), self.rows()) {
            crate::watch::spend(16 * (count * step.events.len() + step.censored.len()));
            step.censored.filter(|&at| self.span(at).last > 0).for_each(|at| pool.push(at));
            step.events.clone().for_each(|at| pool.push(at));
            for (case, draws) in step.events.zip(&mut draws) {
                // The case goes first, and each control next after those already drawn.
                pool.move_to(case as u32, 0);
                for (place, uniform) in (1..pool.members.len()).zip(draws) {
                    let left = pool.members.len() - place;
                    let control =
                        pool.members[place + (left - 1).min((uniform * left as f64) as usize)];
                    pool.move_to(control, place);
                    pairs.push([self.order()[case], self.order()[control as usize]]);
                }
            }
            for &position in step.entering {
                pool.move_to(position, pool.members.len() - 1);
                pool.members.pop();
            }
            if step.opens {
                pool.members.clear();
            }
        }
        pairs
    }
}
