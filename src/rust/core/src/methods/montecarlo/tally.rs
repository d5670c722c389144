//! Weighted sums over one replicate's draws.

use super::conditionals::Conditionals;
use super::proposal::{Cloud, Fitted};
use crate::estimate::Job;
use crate::failure::Outcome;
use crate::numeric::dense;
use crate::numeric::lanes::{flat, Lanes, LANES};
use crate::observable::{Join, Scaled, Tables, Term};
use crate::sampling::unmet::Seen;
use crate::vectorised;
use crate::watch::Watch;
use faer::{Mat, MatRef};

/// The log weights that a replicate keeps, for judging their tail.
const KEPT: usize = 2048;

/// All sums are to be multiplied by `exp(log_scale)`.
#[derive(Clone, Debug)]
pub struct Tally {
    pub count: usize,
    pub log_scale: f64,
    pub weight: f64,
    pub log_weights: Vec<f64>,
    /// For each coordinate: the draw, its square, and the densities at the two bounds.
    pub sums: Vec<[f64; 4]>,
    pub terms: Vec<(Scaled, Vec<Seen>)>,
    /// Of each two coordinates, on the lower triangle.
    pub products: Option<Mat<f64>>,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            count: 0,
            log_scale: f64::NEG_INFINITY,
            weight: 0.0,
            log_weights: Vec::new(),
            sums: Vec::new(),
            terms: Vec::new(),
            products: None,
        }
    }
}

impl Tally {
    pub fn log_mean(&self) -> f64 {
        self.log_scale + (self.weight / self.count as f64).ln()
    }

    pub fn merge(&mut self, mut other: Self) {
        let log_scale = self.log_scale.max(other.log_scale);
        let share = |own: f64| if own == log_scale { 1.0 } else { (own - log_scale).exp() };
        let (a, b) = (share(self.log_scale), share(other.log_scale));
        (self.log_scale, self.count, self.weight) =
            (log_scale, self.count + other.count, a * self.weight + b * other.weight);
        let room = KEPT.saturating_sub(self.log_weights.len());
        self.log_weights.extend(other.log_weights.iter().take(room));
        self.sums.resize(other.sums.len(), [0.0; 4]);
        self.sums
            .iter_mut()
            .zip(other.sums)
            .for_each(|(x, y)| *x = std::array::from_fn(|i| a * x[i] + b * y[i]));
        self.terms.resize(other.terms.len(), (Scaled::exact(0.0), Vec::new()));
        for ((sum, seen), (more, also)) in self.terms.iter_mut().zip(other.terms) {
            *sum = *sum * Scaled::exact(a) + more * Scaled::exact(b);
            *seen = Seen::merged([&also[..], seen].into_iter());
        }
        for (products, share) in [(&mut self.products, a), (&mut other.products, b)] {
            products.iter_mut().filter(|_| share != 1.0).for_each(|products| *products *= share);
        }
        match (&mut self.products, other.products) {
            (Some(own), Some(more)) => *own += more,
            (own, more) => *own = own.take().or(more),
        }
    }
}

/// Turns clouds into tallies. The terms' factors are numbered by place.
pub struct Tallier<'a> {
    pub fitted: &'a Fitted,
    pub conditionals: Option<Conditionals<'a>>,
    pub tables: Option<Tables>,
    pub job: Job<'a>,
}

impl Tallier<'_> {
    pub fn add(&self, cloud: &mut Cloud, count: usize, total: &mut Tally) -> Outcome<()> {
        let (n, wanted) = (self.fitted.order.len(), &self.job.wanted);
        let mut tally =
            Tally { count, log_weights: flat(&cloud.log_weights)[..count].to_vec(), ..Tally::default() };
        let pulls =
            self.conditionals.as_ref().map_or(Ok(Vec::new()), |own| own.pulls(cloud, self.job.watch))?;
        let weights = vectorised!({
            let (log_scale, weights) = cloud.weights();
            (tally.log_scale, tally.weight) = (log_scale, flat(&weights).iter().sum());
            for k in 0..if wanted.moments || wanted.gradient { n } else { 0 } {
                tally.sums.push(self.coordinate(cloud, &pulls, &weights, k));
                self.job.watch.check()?;
            }
            Ok(weights)
        })?;
        if let Some(tables) = &self.tables {
            tally.terms = wanted
                .terms
                .iter()
                .map(|term| self.term(term, tables, cloud, flat(&weights)))
                .collect::<Outcome<_>>()?;
        }
        let log_scale = tally.log_scale;
        total.merge(tally);
        if wanted.covariance {
            let share = if log_scale < total.log_scale { (log_scale - total.log_scale).exp() } else { 1.0 };
            let roots: Vec<Lanes> = weights.iter().map(|weight| weight.sqrt()).collect();
            for row in cloud.values.chunks_exact_mut(cloud.blocks) {
                row.iter_mut().zip(&roots).for_each(|(x, root)| *x = *x * *root);
            }
            let weighted = MatRef::from_column_major_slice(flat(&cloud.values), cloud.blocks * LANES, n);
            let products = total.products.get_or_insert_with(|| Mat::zeros(n, n));
            dense::add_lower_gram(products.as_mut(), share, weighted, self.job.watch)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn coordinate(&self, cloud: &Cloud, pulls: &[Lanes], weights: &[Lanes], k: usize) -> [f64; 4] {
        let mut sums = [Lanes::ZERO; 4];
        for (block, (x, weight)) in cloud.row(k).iter().zip(weights).enumerate() {
            (sums[0], sums[1]) = (x.fma(*weight, sums[0]), (*x * *x).fma(*weight, sums[1]));
            if let Some(conditionals) =
                self.conditionals.as_ref().filter(|_| !self.fitted.intervals[k].is_free())
            {
                let [lower, upper] = conditionals.densities(k, *x, pulls[k * cloud.blocks + block]);
                (sums[2], sums[3]) = (lower.fma(*weight, sums[2]), upper.fma(*weight, sums[3]));
            }
        }
        [sums[0].sum(), sums[1].sum(), sums[2].sum(), sums[3].sum()]
    }

    fn term(
        &self,
        term: &Term,
        tables: &Tables,
        cloud: &Cloud,
        weights: &[f64],
    ) -> Outcome<(Scaled, Vec<Seen>)> {
        let (mut seen, row) =
            (vec![Seen::NOTHING; term.factors.len()], |k: usize| (flat(cloud.row(k)), self.fitted.mean[k]));
        let [sum] = term_sum(term, tables, row, [weights], &mut seen, self.job.watch)?;
        Ok((sum, seen))
    }
}

/// The sum of a term under each set of weights, with that of its size in place of an error. `row` gives a coordinate's
/// draws and the point that they are measured from. Each factor's values are added to `seen`.
pub fn term_sum<'a, const W: usize>(
    term: &Term,
    tables: &Tables,
    row: impl Fn(usize) -> (&'a [f64], f64),
    weights: [&[f64]; W],
    seen: &mut [Seen],
    watch: &Watch,
) -> Outcome<[Scaled; W]> {
    let mut values = vec![Scaled::exact(term.join.identity()); weights[0].len()];
    for (factor, seen) in term.factors.iter().zip(seen) {
        let (draws, origin) = row(factor.at);
        for ((value, x), &weight) in values.iter_mut().zip(draws).zip(weights[0]) {
            let own = tables.value(factor, origin + x);
            if weight > 0.0 {
                seen.add(own);
            }
            *value = if term.join == Join::Sum {
                Scaled::exact(value.value + own)
            } else {
                *value * Scaled::exact(own)
            };
        }
        watch.check()?;
    }
    Ok(weights.map(|weights| {
        let weighted = values.iter().zip(weights).map(|(x, w)| Scaled {
            value: x.value * w,
            error: x.value.abs() * w,
            ..*x
        });
        weighted.fold(Scaled::exact(0.0), |sum, next| sum + next)
    }))
}

/// A scale on which results of `term_sum` can be added: the log of the greatest size, or zero if all sizes are zero.
pub fn common_log_scale(sums: impl Iterator<Item = Scaled>) -> f64 {
    let greatest = sums.map(|sum| sum.log_scale + sum.error.ln()).fold(-1e300, f64::max);
    if greatest > -1e300 {
        greatest
    } else {
        0.0
    }
}
