//! A sparse precision with observed values. What remains is its block on the other coordinates.

use super::conditioned::Conditioned;
use crate::estimate::{Estimate, Job, Slopes};
use crate::failure::Outcome;
use crate::interval::Interval;
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::pivot;
use crate::numeric::sum::Sum;
use crate::structure::factored::SparseFactor;

pub fn given<'a>(
    whole: &'a SparseFactor,
    intervals: &'a [Interval],
    job: &'a Job,
) -> Outcome<Conditioned<'a, SparseFactor>> {
    let (observed, places): (Vec<usize>, Vec<usize>) =
        (0..intervals.len()).partition(|&k| intervals[k].is_observed());
    let law = SparseFactor::new(whole.matrix.select(&places), job.watch)?;
    let mut x = vec![0.0; intervals.len()];
    observed.iter().for_each(|&k| x[k] = intervals[k].lower);
    let pulls = whole.matrix.gather(&x);
    let solved = law.factor.solve(law.order.iter().map(|&i| -pulls[places[i]]).collect());
    law.order.iter().zip(solved).for_each(|(&i, mean)| x[places[i]] = mean);
    let square = Sum::of(whole.matrix.gather(&x).iter().zip(&x).map(|(a, b)| a * b));
    let log_density = law.factor.log_volume()
        - whole.factor.log_volume()
        - 0.5 * square
        - observed.len() as f64 * LOG_ROOT_2PI;
    let size: f64 = x.iter().enumerate().map(|(k, x)| whole.matrix.entry(k, k) * x * x).sum();
    let error = pivot::ROUNDING * (size + whole.inflation + log_density.abs());
    let way_back = move |_: &Estimate, estimate: &mut Estimate| {
        estimate.log_volume = Some(whole.factor.log_volume());
        if job.wanted.gradient {
            let pulls = whole.matrix.gather(&estimate.marginals.iter().map(|m| m.mean).collect::<Vec<_>>());
            observed.iter().for_each(|&k| estimate.slopes[k] = Slopes::shared(-pulls[k]));
        }
        Ok(())
    };
    let means = places.iter().map(|&k| x[k]).collect();
    Ok(Conditioned { places, means, law, log_density, error, way_back: Box::new(way_back) })
}
