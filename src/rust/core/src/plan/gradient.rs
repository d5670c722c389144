//! Chooses the route to the gradient in the matrix: which moments the methods are asked for.

use super::recipe::{Candidate, Recipe, Subject};
use super::run::Plan;
use crate::either_rank;
use crate::estimate::{FactorNumbers, Job, Settings, Wanted};
use crate::failure::{check_size, Failure, Outcome};
use crate::linalg::square_root::MOST_ROWS;
use crate::model::{Matrix, Role};
use crate::numeric::sparse::Sparse;
use crate::structure::parts::{Part, Structure};

/// The sweep keeps at most this many covariances, but at least this many for each coordinate.
const MOST_PAIRS: usize = 50_000_000;
const FEWEST_PARTNERS: usize = 32;

pub const OTHER_ROUTE: Failure = Failure::Unsupported("the matrix needs another route to its gradient");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    /// From the nodes that integrate a factor model.
    Factors,
    /// From the covariances on a sparse precision's pattern.
    Sparse,
    /// From the covariances of near coordinates, along a series or on a map.
    Near,
    /// Each independent block of a sparse covariance as a problem of its own.
    Blocks,
    /// From the whole covariance.
    Dense,
}

/// From the cheapest.
pub const ROUTES: [Route; 5] = [Route::Factors, Route::Sparse, Route::Near, Route::Blocks, Route::Dense];

/// What the first route gives that does not decline. `attempt` takes its place among `ROUTES`.
pub fn first_supported<T>(mut attempt: impl FnMut(usize) -> Outcome<T>) -> Outcome<T> {
    let mut outcomes = (0..ROUTES.len() - 1).map(&mut attempt);
    let taken = outcomes.find(|outcome| !matches!(outcome, Err(Failure::Unsupported(_))));
    taken.unwrap_or_else(|| attempt(ROUTES.len() - 1))
}

/// How many places apart the gradient needs covariances along a series, if it needs only near ones.
pub fn reach_along_series(Subject { matrix, role, .. }: Subject) -> Option<usize> {
    let reach = matrix.kernel().map_or(Some(usize::MAX), |kernel| kernel.reach())?;
    Some(if role == Role::Covariance { reach.min(matrix.size()) } else { matrix.size() })
}

impl Route {
    /// The job that it puts to the methods, and their plan. `plain` is the recipe of the likelihood alone.
    pub fn plan<'a>(self, subject: Subject, plain: &Recipe, job: &Job<'a>) -> Outcome<(Plan, Job<'a>)> {
        let settings =
            Settings { neighbours: job.settings.neighbours.filter(|_| self != Self::Dense), ..job.settings };
        let job = Job { wanted: self.wanted(subject, job.wanted)?, settings, ..*job };
        let choose = || Recipe::choose(subject, plain.pattern.clone(), false, &job);
        // A cheap route is not worth a less exact method. Off a recursion, it is not worth any change of method.
        let is_as_good = |((part, new), old): ((&Part, &Vec<Candidate>), &Vec<Candidate>)| match (
            new[0].method,
            old[0].method,
        ) {
            (new, old) if self == Self::Near && part.exact.is_none() => new.path() == old.path(),
            (new, old) => new.family() <= old.family(),
        };
        let keeps =
            |new: &Recipe| subject.structure.parts.iter().zip(&new.parts).zip(&plain.parts).all(is_as_good);
        let recipe = match self {
            Self::Factors | Self::Dense => choose()?,
            Self::Sparse | Self::Near => choose().ok().filter(keeps).ok_or(OTHER_ROUTE)?,
            Self::Blocks => plain.clone(),
        };
        Ok((Plan::new(subject, recipe, &job)?, job))
    }

    /// Declines a matrix that it does not suit.
    fn wanted<'a>(self, subject: Subject, likelihood: Wanted<'a>) -> Outcome<Wanted<'a>> {
        let (Subject { matrix, role, structure, .. }, n) = (subject, subject.matrix.size());
        let wanted = Wanted { gradient: true, in_matrix: true, ..likelihood };
        let check_square = || check_size("the gradient in the matrix", n, 6 * n);
        match (self, role, &structure.parts[..]) {
            (Self::Factors, Role::Covariance, [part]) if part.indices.len() == n => {
                let found = &part.latent().ok_or(OTHER_ROUTE)?.loadings;
                let kernel = matrix
                    .kernel()
                    .filter(|kernel| kernel.has_factor_parameters() && part.indices.is_sorted());
                let numbers = match kernel.is_some_and(|kernel| kernel.loadings().as_ref() == Some(found)) {
                    true => FactorNumbers::VariancesAndLoadings,
                    false => check_square().map(|()| FactorNumbers::Entries)?,
                };
                Ok(Wanted { moments: true, factor_slopes: Some(numbers), ..wanted })
            }
            (Self::Sparse, Role::Precision, _) if matrix.is_sparse() => {
                let pairs = reach_of_pattern(&matrix.sparse_block(&Vec::from_iter(0..n)), structure)
                    .ok_or(OTHER_ROUTE)?;
                Ok(Wanted { moments: true, pairs, ..wanted })
            }
            (Self::Near, _, parts) if structure.aliases.is_empty() => {
                let suits = |part: &Part| match &part.exact {
                    Some(exact) => {
                        exact.latent.is_none()
                            && (part.indices.len() > MOST_ROWS || exact.is_markov)
                            && either_rank!(&exact.recursion, r => r.parents.is_chain())
                    }
                    None => role == Role::Covariance,
                };
                let reach =
                    reach_along_series(subject).filter(|_| parts.iter().all(suits)).ok_or(OTHER_ROUTE)?;
                let most =
                    if let Matrix::Dense(_) = matrix { n } else { (MOST_PAIRS / n).max(FEWEST_PARTNERS) };
                Ok(Wanted { pairs: reach.min(most), ..wanted })
            }
            (Self::Blocks, Role::Covariance, [_, _, ..])
                if matches!(matrix, Matrix::Sparse(_)) && structure.aliases.is_empty() =>
            {
                Ok(Wanted { gradient: false, in_matrix: false, ..wanted })
            }
            (Self::Dense, ..) => check_square().map(|()| Wanted { covariance: true, ..wanted }),
            _ => Err(OTHER_ROUTE),
        }
    }
}

/// How many places apart, along the recursions, the stored entries lie. A tree gives only the covariances along its
/// branches, so it is `None` if a stored zero lies across them.
fn reach_of_pattern(precision: &Sparse, structure: &Structure) -> Option<usize> {
    let (mut place, mut reach) = (vec![(usize::MAX, 0); precision.size()], 1);
    for (number, part) in structure.parts.iter().enumerate() {
        let Some(exact) = &part.exact else { continue };
        let parents = either_rank!(&exact.recursion, r => &r.parents);
        let is_chain = parents.is_chain();
        for (own, &k) in part.indices.iter().enumerate() {
            for (_, earlier) in
                precision.column(k).map(|entry| place[entry.0]).filter(|other| other.0 == number)
            {
                (is_chain || parents.of(own) == Some(earlier)).then_some(())?;
                reach = reach.max(if is_chain { own - earlier } else { 1 });
            }
            place[k] = (number, own);
        }
    }
    Some(reach)
}
