//! Groups of near points that share their predecessors (Guinness, Technometrics 60, 2018, section 3). One Cholesky factor
//! then serves a whole group, and its columns in Vecchia's factor form a dense block.

use super::neighbours::Ordering;
use crate::failure::Outcome;
use crate::numeric::lanes::LANES;
use crate::watch::Watch;
use std::ops::Range;

/// Where m neighbours are asked for, each point keeps at least the first share of m of its own nearest, and a group's
/// predecessors number at most the second share of m, plus sixteen. On a plane about ten points then join in a group, and
/// the bias is about that of m neighbours each.
const OWN: f64 = 0.6;
const ALL: f64 = 1.25;

/// Consecutive points, each conditioned on the `shared` predecessors and on the group's earlier points.
pub struct Group {
    pub points: Range<usize>,
    /// In increasing order.
    shared: Vec<u32>,
}

impl Group {
    /// Cuts a run of points into groups. A point that is alone has its `count` nearest predecessors.
    pub fn all(ordering: &Ordering, run: Range<usize>, count: usize, watch: &Watch) -> Outcome<Vec<Self>> {
        let sets = Vec::from_iter(run.clone().map(|k| ordering.predecessors(k, count)));
        let (own, most) = ((OWN * count as f64) as usize, (ALL * count as f64) as usize + LANES);
        let (mut groups, mut is_taken, mut first) = (Vec::new(), vec![false; run.end], run.start);
        while first < run.end {
            watch.check()?;
            let (sets, mut shared, mut size) = (&sets[first - run.start..], Vec::new(), 0);
            let is_new = |j: u32, is_taken: &[bool]| (j as usize) < first && !is_taken[j as usize];
            for set in sets.iter().take(LANES) {
                let fresh = Vec::from_iter(set.iter().take(own).copied().filter(|&j| is_new(j, &is_taken)));
                if shared.len() + fresh.len() + size > most {
                    break;
                }
                fresh.iter().for_each(|&j| is_taken[j as usize] = true);
                shared.extend(fresh);
                size += 1;
            }
            // What room is left goes to the points' next nearest, in turn.
            for &j in (own..count).flat_map(|rank| sets[..size].iter().filter_map(move |set| set.get(rank))) {
                if is_new(j, &is_taken) && shared.len() + size <= most {
                    is_taken[j as usize] = true;
                    shared.push(j);
                }
            }
            shared.iter().for_each(|&j| is_taken[j as usize] = false);
            shared.sort_unstable();
            groups.push(Self { points: first..first + size, shared });
            first += size;
        }
        Ok(groups)
    }

    /// The predecessors of point k, in increasing order.
    pub fn set(&self, k: usize) -> impl Iterator<Item = u32> + '_ {
        self.shared.iter().copied().chain(self.points.start as u32..k as u32)
    }

    /// Of its columns in the factor.
    pub fn lengths(&self) -> Range<usize> {
        self.shared.len() + 1..self.shared.len() + 1 + self.points.len()
    }
}
