//! Chooses the Gaussian back end of a prepared problem. The costs are rough seconds for a value, a gradient in three
//! parameters and their information, as measured on one thread.

use super::recipe::{Recipe, Subject};
use crate::condition::pattern::pattern;
use crate::estimate::Job;
use crate::failure::{Failure, Outcome};
use crate::gaussian::dense::Dense;
use crate::gaussian::diagonal::Diagonal;
use crate::gaussian::map::layout::{Geometry, KEPT};
use crate::gaussian::map::Map;
use crate::gaussian::precision::Precision;
use crate::gaussian::series::StateSpace;
use crate::gaussian::{Direction, Prior};
use crate::interval::Interval;
use crate::model::{Matrix, Role};
use crate::structure::factored::Factored;

/// A map has a bias, so it must save this many seconds.
const MAP_HANDICAP: f64 = 0.01;
/// Where a kernel is too smooth for a map, the dense back end may take this many seconds.
const DENSE_PATIENCE: f64 = 60.0;
/// Above these seconds, the dense back end gives way to a true likelihood that costs a tenth as much.
const WORTH_A_SEARCH: f64 = 0.05;

/// A matrix, and how it changes with the parameters.
#[derive(Clone, Copy)]
pub struct Model<'a> {
    pub matrix: &'a Matrix<'a>,
    pub role: Role,
    pub directions: &'a [Direction<'a>],
}

fn dense_seconds(n: f64, bounded: f64) -> f64 {
    n * n * (2e-8 + 5e-11 * n) + 2e-10 * bounded.powi(3)
}

/// `work` is the multiplications in a step of the filter.
fn series_seconds(n: f64, work: usize) -> f64 {
    3e-5 + n * (5e-7 + 1e-8 * work as f64)
}

fn map_seconds(n: f64, neighbours: usize) -> f64 {
    n * (5e-6 + 3.5e-8 * (neighbours * neighbours) as f64)
}

impl Model<'_> {
    /// Does the `work` with the cheapest back end that takes the `coordinates`, and tells it whether that has the matrix
    /// exactly. `intervals` is the first box, and a map needs it to be the only one and to have a `geometry`.
    pub fn with_back_end<T>(
        &self,
        (coordinates, intervals): (&[usize], &[Interval]),
        geometry: Option<&mut Option<Geometry>>,
        job: &Job,
        work: impl Fn(&dyn Prior, bool) -> Outcome<T>,
    ) -> Outcome<T> {
        let (Self { matrix, role, directions }, watch) = (*self, job.watch);
        let (n, bounded) =
            (coordinates.len(), intervals.iter().filter(|own| !own.is_observed() && !own.is_free()).count());
        let dense = dense_seconds(n as f64, bounded as f64);
        if role == Role::Precision {
            if [matrix]
                .into_iter()
                .chain(directions.iter().flat_map(|own| &own.sides))
                .all(|own| Factored::stays_sparse(own, n))
            {
                return work(&Precision::new(matrix, directions, watch)?, true);
            }
        } else if let Some(diagonal) = Diagonal::new(matrix, coordinates, directions, watch) {
            return work(&diagonal, true);
        } else if dense > series_seconds(n as f64, 0) {
            match StateSpace::new(matrix, coordinates, directions, watch)
                .map(|own| own.predicting(job.wanted.moments))
            {
                Ok(series) if series_seconds(n as f64, series.work()) < dense => return work(&series, true),
                Ok(_) | Err(Failure::Unsupported(_)) => {}
                Err(failure) => return Err(failure),
            }
            let map = MAP_HANDICAP + map_seconds(n as f64, job.settings.neighbours.unwrap_or(1));
            if let Some((kernel, geometry)) =
                matrix.kernel().zip(geometry).filter(|_| map < dense && matrix.has_sites())
            {
                let has_noise = coordinates.iter().any(|&k| kernel.noise(k) > 0.0);
                for &kept in &KEPT[..if has_noise { KEPT.len() } else { 1 }] {
                    let map = Map::new((kernel, coordinates), intervals, directions, (kept, geometry), job)?;
                    match work(&map, false) {
                        Err(Failure::Unsupported(_)) => {}
                        outcome => return outcome,
                    }
                }
                if dense > DENSE_PATIENCE {
                    return Err(Failure::Singular);
                }
            }
        }
        if dense > WORTH_A_SEARCH && n == matrix.size() && !matrix.has_sites() {
            let structure = &Subject::search(matrix, role, &job.settings, watch)?;
            let (subject, pattern) =
                (Subject { matrix, role, structure, noise: &[] }, pattern(intervals.iter().copied(), &[]));
            if Recipe::choose(subject, pattern, false, job)
                .is_ok_and(|recipe| 10.0 * recipe.seconds() < dense)
            {
                return Err(Failure::Unsupported("the true likelihood costs less than its approximation"));
            }
        }
        work(&Dense::new((matrix, role), coordinates, directions, watch)?, true)
    }
}
