//! Botev's minimax tilt (J. R. Stat. Soc. B 79, 2017). With the mean shifted and no other stand-in, the log weight
//! is concave in the draw. At this shift it has a known maximum, which makes exact rejection possible.

use super::proposal::Fitted;
use crate::failure::Outcome;
use crate::numeric::dense;
use crate::numeric::normal::Truncated;
use crate::watch::Watch;
use faer::{Mat, MatRef};

/// Past this size rejection is rarely affordable, and each Newton step costs O(N^3).
const LARGEST: usize = 400;

/// The tilt (the precision times the shift) and the bound on the log weights, if Newton's method converges.
///
/// Let G be the Cholesky factor with its rows scaled to a unit diagonal. The saddle point is the psi that holds
/// the means of standard normals truncated to the scaled intervals less (G G' - I) psi.
pub fn minimax_tilt(factor: MatRef<f64>, fitted: &Fitted, watch: &Watch) -> Outcome<Option<(Vec<f64>, f64)>> {
    let n = factor.nrows();
    if n > LARGEST || factor.ncols() < n {
        return Ok(None);
    }
    let mut coupling = -Mat::<f64>::identity(n, n);
    dense::add_gram(
        coupling.as_mut(),
        1.0,
        Mat::from_fn(n, n, |i, j| factor[(j, i)] / factor[(j, j)]).as_ref(),
        watch,
    )?;
    let assess = |psi: Vec<f64>| {
        let shifts = dense::times(coupling.as_ref(), &psi);
        let interval = |k: usize| fitted.intervals[k].times(factor[(k, k)].recip()).from(shifts[k]);
        let laws: Vec<Truncated> = (0..n).map(|k| interval(k).truncated()).collect();
        let gap = laws.iter().zip(&psi).map(|(law, psi)| (law.mean - psi).powi(2)).sum::<f64>().sqrt();
        (psi, shifts, laws, gap)
    };
    let mut state = assess((0..n).map(|k| fitted.tilt[k] * factor[(k, k)]).collect());
    for _ in 0..100 {
        let (psi, shifts, laws, gap) = &state;
        if *gap < 1e-9 {
            let terms = (0..n).map(|k| laws[k].log_mass() - 0.5 * psi[k] * shifts[k]);
            return Ok(Some(((0..n).map(|k| psi[k] / factor[(k, k)]).collect(), terms.sum::<f64>() + 1e-6)));
        }
        let roots: Vec<f64> =
            laws.iter().map(|law| (1.0 - law.variance).clamp(1e-200, 1.0 - 1e-12).sqrt()).collect();
        let system = Mat::from_fn(n, n, |i, j| f64::from(i == j) + roots[i] * coupling[(i, j)] * roots[j]);
        let Ok(system) = dense::cholesky(system, watch) else { break };
        let mut step = Mat::from_fn(n, 1, |k, _| (laws[k].mean - psi[k]) / roots[k]);
        dense::solve_lower(system.as_ref(), step.as_mut(), watch)?;
        dense::solve_transposed(system.as_ref(), step.as_mut(), watch)?;
        let mut trials = (0..30).map(|halvings| {
            assess((0..n).map(|k| psi[k] + 0.5f64.powi(halvings) * roots[k] * step[(k, 0)]).collect())
        });
        let Some(better) = trials.find(|trial| trial.3 < *gap) else { break };
        state = better;
    }
    watch.check().map(|()| None)
}
