//! Resampling in the course of a draw, which keeps the weights even on large maps and the estimate unbiased.
//! Copying all earlier coordinates each time would cost O(N), so a row is rearranged only when it is next read.

use super::proposal::Cloud;
use crate::numeric::lanes::{flat, flat_mut, Lanes};
use crate::numeric::random::Random;
use crate::sampling::weights::systematic;

/// Resample when the effective size falls below this share.
const UNEVEN: f64 = 0.5;
/// The tables of ancestors cost the square of this.
const MOST_EPOCHS: usize = 2000;

pub struct Lineage {
    count: usize,
    /// For each row, the number of resamplings that it has seen.
    epochs: Vec<u32>,
    /// For each past epoch, the ancestor then of each present draw.
    ancestors: Vec<Vec<u16>>,
    copy: Vec<Lanes>,
    random: Random,
}

impl Lineage {
    pub fn new(n: usize, count: usize, random: Random) -> Self {
        Self { count, epochs: vec![0; n], ancestors: Vec::new(), copy: Vec::new(), random }
    }

    #[inline(always)]
    pub fn drawn(&mut self, k: usize) {
        self.epochs[k] = self.ancestors.len() as u32;
    }

    /// `row` is the row numbered k.
    #[inline(always)]
    pub fn bring_up_to_date(&mut self, k: usize, row: &mut [Lanes]) {
        if let Some(ancestors) = self.ancestors.get(self.epochs[k] as usize) {
            self.copy.clear();
            self.copy.extend_from_slice(row);
            let old = flat(&self.copy);
            flat_mut(row).iter_mut().zip(ancestors).for_each(|(x, &i)| *x = old[i as usize]);
            self.drawn(k);
        }
    }

    #[inline(always)]
    pub fn resample_if_uneven(&mut self, cloud: &mut Cloud) {
        let (top, weights) = cloud.weights();
        let (mut total, mut squares) = (Lanes::ZERO, Lanes::ZERO);
        for weight in &weights {
            (total, squares) = (total + *weight, weight.fma(*weight, squares));
        }
        let (total, count) = (total.sum(), self.count as f64);
        if total * total >= UNEVEN * count * squares.sum() || self.ancestors.len() == MOST_EPOCHS {
            return;
        }
        let picks = systematic(flat(&weights), self.count, self.random.uniform());
        for ancestors in &mut self.ancestors {
            *ancestors = picks.iter().map(|&i| ancestors[i]).collect();
        }
        self.ancestors.push(picks.iter().map(|&i| i as u16).collect());
        flat_mut(&mut cloud.log_weights)[..self.count].fill(top + (total / count).ln());
    }
}
