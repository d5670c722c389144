//! An order of points from coarse to fine, and each one's nearest predecessors. Both depend on the points
//! alone, and not on their unit.
//!
//! The order is max-min (Guinness, Technometrics 60, 2018) to within a factor of sqrt(2). Each level is a scan across
//! the map, so that a step finds its neighbours in cache.

use super::kd_tree::{KdTree, Ranks};
use crate::failure::{check_room, Outcome};
use crate::numeric::parallel;
use crate::watch::Watch;

/// The points in one task.
const RUN: usize = 256;

pub struct Ordering {
    /// The caller's numbers of the points.
    pub order: Vec<usize>,
    tree: KdTree,
    places: Vec<u32>,
    ranks: Ranks,
    /// Only this many of the first points may be predecessors.
    eligible: usize,
    /// A number of predecessors, and that many for each position that has them, once they are remembered.
    nearest: (usize, Vec<u32>),
}

impl Ordering {
    /// Orders the points `numbers`, of which there must be some. All of one `group` come before any of a higher one.
    pub fn coarse_to_fine(
        axes: &[Vec<f64>],
        numbers: &[usize],
        group: impl Fn(usize) -> u8,
        watch: &Watch,
    ) -> Outcome<Self> {
        let tree = KdTree::new(axes, numbers.iter().map(|&k| k as u32).collect());
        let group = |place: &u32| group(tree.numbers[*place as usize] as usize);
        let mut all: Vec<u32> = (0..numbers.len() as u32).collect();
        all.sort_by_key(group);
        // The squared distance from each waiting point to the nearest that is placed.
        let (mut gaps, mut places) =
            (vec![f64::INFINITY; numbers.len()], Vec::<u32>::with_capacity(numbers.len()));
        for waiting in all.chunk_by(|a, b| group(a) == group(b)) {
            let mut waiting = waiting.to_vec();
            if !places.is_empty() {
                let ranks = tree.ranks(ranks_of(&places, numbers.len()));
                for &place in &waiting {
                    let point = tree.point(place as usize);
                    let nearest = places[tree.nearest(point, &ranks, places.len(), 1)[0] as usize];
                    gaps[place as usize] = tree.to_point(point, nearest as usize);
                    watch.check()?;
                }
            }
            while !waiting.is_empty() {
                let widest = waiting.iter().map(|&place| gaps[place as usize]).fold(0.0, f64::max);
                let mut later = Vec::new();
                for place in waiting {
                    if gaps[place as usize] < 0.49 * widest {
                        later.push(place);
                        continue;
                    }
                    watch.check()?;
                    places.push(place);
                    if widest > 0.0 {
                        tree.around(tree.point(place as usize), widest, &mut |other, gap| {
                            gaps[other] = gap.min(gaps[other])
                        });
                    }
                }
                waiting = later;
            }
        }
        let order = places.iter().map(|&place| tree.numbers[place as usize] as usize).collect();
        Ok(Self {
            order,
            ranks: tree.ranks(ranks_of(&places, numbers.len())),
            tree,
            places,
            eligible: numbers.len(),
            nearest: (0, Vec::new()),
        })
    }

    /// Takes all predecessors from the first `count` points, which must be at least as many as are asked for.
    pub fn among_first(self, count: usize) -> Self {
        Self { eligible: count, ..self }
    }

    /// Finds this many predecessors of every point now, for factors that are made many times.
    pub fn remembering(self, count: usize, watch: &Watch) -> Outcome<Self> {
        let n = if count > 0 { self.order.len() } else { 0 };
        check_room(0.5 * (n * count) as f64)?;
        let mut all = vec![0; n * count];
        parallel::for_each(all.chunks_mut((RUN * count).max(1)).enumerate(), |(run, sets)| {
            for (k, set) in (run * RUN..).zip(sets.chunks_mut(count)) {
                set[..k.min(count)].copy_from_slice(&self.predecessors(k, count));
            }
            watch.check()
        })?;
        Ok(Self { nearest: (count, all), ..self })
    }

    /// Whether any earlier point may be a predecessor.
    pub fn is_unrestricted(&self) -> bool {
        self.eligible == self.order.len()
    }

    pub fn remembered(&self) -> usize {
        self.nearest.0
    }

    /// Up to `count` positions before position k in the order, nearest first.
    pub fn predecessors(&self, k: usize, count: usize) -> Vec<u32> {
        if count <= self.remembered() {
            return self.nearest.1[k * self.remembered()..][..k.min(count)].to_vec();
        }
        self.tree.nearest(self.tree.point(self.places[k] as usize), &self.ranks, k.min(self.eligible), count)
    }
}

/// For each of `n` places, its position in `places`, or else a later one.
fn ranks_of(places: &[u32], n: usize) -> Vec<u32> {
    let mut ranks = vec![u32::MAX; n];
    places.iter().zip(0..).for_each(|(&place, rank)| ranks[place as usize] = rank);
    ranks
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::Random;

    #[test]
    fn the_order_is_nearly_max_min_and_the_predecessors_are_the_nearest() {
        let mut random = Random::new(1, 0);
        let axes: Vec<Vec<f64>> =
            (0..3).map(|_| (0..500).map(|_| random.uniform().powi(4)).collect()).collect();
        let all = Vec::from_iter(0..500);
        let ordering =
            Ordering::coarse_to_fine(&axes, &all, |k| u8::from(k >= 300), &Watch::default()).unwrap();
        let order = &ordering.order;
        let gap = |i: usize, j: usize| axes.iter().map(|x| (x[order[i]] - x[order[j]]).powi(2)).sum::<f64>();
        let from_first = |i: usize, count: usize| (0..count).map(|j| gap(i, j)).fold(f64::MAX, f64::min);
        for k in 1..500 {
            assert_eq!(order[k] >= 300, k >= 300);
            let end = if k < 300 { 300 } else { 500 };
            assert!((k..end).step_by(7).all(|later| from_first(k, k) >= 0.49 * from_first(later, k)));
            let mut earlier = Vec::from_iter(0..k as u32);
            earlier.sort_by(|&i, &j| gap(k, i as usize).total_cmp(&gap(k, j as usize)));
            assert_eq!(ordering.predecessors(k, 20), earlier[..k.min(20)]);
        }
    }
}
