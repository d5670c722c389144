//! The series given its observed values and Gaussian sites: a square-root information filter backwards, and then the
//! means and variances forwards.

use super::filter::{Kind, Series};
use super::root::{combine, spread, Root};
use crate::failure::Outcome;
use crate::gaussian::{Approximation, StandIns};
use crate::interval::Interval;
use crate::numeric::lanes::Lanes;
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::sum::Sum;
use crate::vectorised;
use crate::watch::Watch;

/// Each innovation's law given the state and all that comes later, but not its own site: `lean' s + offset` plus a
/// normal. That of an observed value is known, and its sd is the one that it would otherwise have.
pub struct Guide {
    size: usize,
    /// The lean, and then the offset.
    means: Vec<f64>,
    pub sds: Vec<f64>,
}

impl Guide {
    /// `value` gives the coordinates that count as observed.
    fn new(
        series: &Series,
        value: &dyn Fn(usize) -> Option<f64>,
        sites: &StandIns,
        watch: &Watch,
    ) -> Outcome<Self> {
        let (n, size) = (series.len(), series.size);
        let mut guide = Self { size, means: vec![0.0; n * (size + 1)], sds: vec![0.0; n] };
        // What comes later has the likelihood exp(-|root (s, 1)|^2 / 2).
        let (mut root, mut row) = (Root::new(size, size + 1), vec![0.0; size + 1]);
        vectorised!({
            for (k, mean) in guide.means.chunks_exact_mut(size + 1).enumerate().rev() {
                watch.check()?;
                series.retreat(k, size + 1, &mut root.columns, &mut root.spare);
                if series.kinds[k] == Kind::Missing {
                    continue;
                }
                let (loading, sd) = (series.loading(k), series.sds[k]);
                let length = (1.0 + root.read(series.gain(k))).sqrt();
                guide.sds[k] = length.recip();
                let mut weight = 1.0;
                if let Some(value) = value(k) {
                    mean.iter_mut().zip(loading).for_each(|(lean, c)| *lean = -c / sd);
                    mean[size] = value / sd;
                    for (block, reading) in root.columns.chunks_exact_mut(size + 1).zip(&root.readings) {
                        spread(*reading, mean, block);
                    }
                    row.copy_from_slice(mean);
                } else {
                    root.reflect(1.0, length, mean);
                    mean.iter_mut().for_each(|entry| *entry *= -guide.sds[k]);
                    let precision = sites.precisions[k];
                    if precision == 0.0 {
                        continue;
                    }
                    (0..size).for_each(|i| row[i] = loading[i] + sd * mean[i]);
                    row[size] = sd * mean[size] - sites.shifts[k] / precision;
                    weight = (precision / (1.0 + precision * (sd / length).powi(2))).sqrt();
                }
                root.push(0, &row, weight);
            }
            Ok(())
        })?;
        Ok(guide)
    }

    #[inline(always)]
    pub fn lean(&self, k: usize) -> &[f64] {
        &self.means[k * (self.size + 1)..][..self.size]
    }

    #[inline(always)]
    fn offset(&self, k: usize) -> f64 {
        self.means[k * (self.size + 1) + self.size]
    }
}

/// Each coordinate's sd given all others that are not missing.
pub fn pinned_sds(series: &Series, watch: &Watch) -> Outcome<Vec<f64>> {
    let guide = Guide::new(series, &|_| Some(0.0), &StandIns::none(0), watch)?;
    Ok(guide.sds.iter().zip(&series.sds).map(|(share, sd)| share * sd).collect())
}

pub struct Smoothed {
    pub guide: Guide,
    /// Its `log_ratio` holds the observed values' density. Coordinates that are not drawn have a cavity of 1.
    pub approximation: Approximation,
    /// Along the mean: the innovations, and the size of the terms that make up each coordinate.
    pub innovations: Vec<f64>,
    pub sizes: Vec<f64>,
}

impl Smoothed {
    pub fn new(series: &Series, intervals: &[Interval], sites: &StandIns, watch: &Watch) -> Outcome<Self> {
        let (n, size) = (series.len(), series.size);
        let value = |k: usize| intervals[k].is_observed().then_some(intervals[k].lower);
        let guide = Guide::new(series, &value, sites, watch)?;
        let (mut fit, mut innovations, mut sizes) =
            (Approximation::of_prior(vec![1.0; n]), vec![0.0; n], vec![0.0; n]);
        let (mut state, mut spare) = (vec![Lanes::ZERO; size], vec![Lanes::ZERO; size]);
        let (mut root, mut log_ratio) = (Root::new(size, size), Sum::default());
        vectorised!({
            for k in 0..n {
                watch.check()?;
                let (loading, lean, gain, sd) =
                    (series.loading(k), guide.lean(k), series.gain(k), series.sds[k]);
                let (mut predicted, mut expected) = (0.0, guide.offset(k));
                for ((s, c), lean) in state.iter().zip(loading).zip(lean) {
                    (predicted, expected) = (predicted + c * s[0], expected + lean * s[0]);
                    sizes[k] += (c * s[0]).abs();
                }
                let (precision, own) = (sites.precisions[k], guide.sds[k]);
                let variance = (sd * own).powi(2);
                let shrink = (1.0 + precision * variance).recip();
                let (mut explained, response) = (Lanes::ZERO, sd * own * own);
                for block in root.columns.chunks_exact_mut(size) {
                    let innovation = combine(lean, block);
                    let x = innovation.fma(sd, combine(loading, block));
                    spread(x.fma(-response * precision * shrink, innovation), gain, block);
                    explained = x.fma(x, explained);
                }
                if let Some(value) = value(k) {
                    (fit.mean[k], innovations[k]) = (value, (value - predicted) / sd);
                    log_ratio.add(-0.5 * innovations[k].powi(2) - sd.ln() - LOG_ROOT_2PI);
                } else if series.kinds[k].is_drawn() {
                    let (mean, explained) = (predicted + sd * expected, explained.sum() * shrink);
                    if precision > 0.0 {
                        fit.tilt[k] = (sites.shifts[k] - precision * mean) * shrink;
                    }
                    fit.mean[k] = mean + variance * fit.tilt[k];
                    fit.cavities[k] = (variance + explained) / (1.0 - precision * explained).max(1e-14);
                    innovations[k] = expected + response * fit.tilt[k];
                    let left = own * shrink.sqrt();
                    log_ratio.add(left.ln() - 0.5 * innovations[k].powi(2));
                    root.push(0, gain, left);
                }
                sizes[k] += fit.mean[k].abs();
                spread(innovations[k].into(), gain, &mut state);
                series.advance(k, &mut state, &mut spare);
                series.advance(k, &mut root.columns, &mut root.spare);
            }
            Ok(())
        })?;
        fit.log_ratio = log_ratio.value();
        Ok(Self { guide, approximation: fit, innovations, sizes })
    }

    /// The precision times the mean.
    pub fn pulls(&self, series: &Series, watch: &Watch) -> Outcome<Vec<f64>> {
        let mut pulls = vec![0.0; series.len()];
        vectorised!(series.pulls(|k| self.innovations[k].into(), |k, pull| pulls[k] = pull[0], watch))?;
        Ok(pulls)
    }
}
