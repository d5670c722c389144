//! Which problems are answered by a formula, before any method is tried. A formula may still decline a matrix or a box on
//! which it would lose digits.

use super::recipe::Subject;
use crate::estimate::Job;
use crate::plackett::MOST;

/// Fewer rows than this are left to the plan, unless it would have to mix over a scale.
const FEWEST_ROWS: usize = 8;
/// The largest order that is taken: of a matrix that is sparse or has a recursion, and of any other.
const LARGEST: [usize; 2] = [300, 1000];

/// Whether one factorisation should give the densities of this many `boxes`, if every value in them is observed.
pub fn takes_densities(
    subject: Subject,
    boxes: usize,
    is_student: bool,
    Job { wanted, settings, .. }: &Job,
) -> bool {
    let n = subject.matrix.size();
    let is_quick =
        subject.matrix.is_sparse() || subject.structure.parts.iter().all(|part| part.exact.is_some());
    wanted.smooth
        && !wanted.gradient
        && settings.family.is_none()
        && settings.neighbours.is_none()
        && (boxes >= FEWEST_ROWS.max(n / 16) || (is_student && n <= LARGEST[0]))
        && n <= LARGEST[usize::from(!is_quick)]
}

/// Whether Plackett's formulas should be tried on n coordinates. They give probabilities and likelihoods.
#[inline]
pub fn takes_formulas(n: usize, Job { wanted, settings, .. }: &Job) -> bool {
    let is_plain = wanted.check_marginal().is_ok() && !(wanted.moments || wanted.volume);
    n <= MOST && is_plain && settings.family.is_none()
}
