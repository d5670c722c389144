//! What the plan may ask of a method.

use crate::estimate::{Estimate, Family, Job, Sampling, Settings, Wanted};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::model::Role;
pub use crate::structure::law::Law;

/// All that a method's offer may depend on. The values of the bounds are not among it, so boxes of one pattern share
/// their recipe.
pub struct Case<'a> {
    pub law: Law<'a>,
    /// The numbers of coordinates in each `Class`.
    pub observed: usize,
    pub bounded: usize,
    pub free: usize,
    /// Whether the law is what conditioning left of another.
    pub is_conditioned: bool,
    pub wanted: Wanted<'a>,
    pub settings: Settings,
}

/// The refusal of a method that answers another kind of question. It is never given as the reason why none would do.
pub const OTHER_QUESTION: Failure = Failure::Unsupported("it answers another question");

/// What only some methods give.
#[derive(Clone, Copy, PartialEq)]
pub enum Extra {
    /// `Wanted::pairs`. If `Wanted::in_matrix` is all that they are for, it may give that.
    Pairs,
    /// `Wanted::factor_slopes`.
    FactorSlopes,
}

impl Case<'_> {
    /// Declines the chance of leaving the box, and any extra but these.
    pub fn check_box(&self, extras: &[Extra]) -> Outcome<()> {
        let Wanted { complement, pairs, factor_slopes, .. } = self.wanted;
        let lacks = |extra: Extra| !extras.contains(&extra);
        if complement
            || (pairs > 0 && lacks(Extra::Pairs))
            || (factor_slopes.is_some() && lacks(Extra::FactorSlopes))
        {
            return Err(OTHER_QUESTION);
        }
        Ok(())
    }

    /// Declines all but the chance of leaving the box.
    pub fn check_complement(&self) -> Outcome<()> {
        self.wanted.complement.then_some(()).ok_or(OTHER_QUESTION)
    }

    /// The free coordinates whose law is wanted. The others are only marginalised.
    pub fn predicted(&self) -> usize {
        if self.wanted.moments || self.wanted.draws > 0 {
            self.free
        } else {
            0
        }
    }

    /// For the methods that give the gradient in a covariance themselves, and only of the whole matrix.
    pub fn check_whole(&self) -> Outcome<()> {
        if self.wanted.pairs == 0
            || (self.law.role == Role::Covariance && self.law.size() == self.law.matrix.size())
        {
            return Ok(());
        }
        Err(Failure::Unsupported("it gives the gradient only in a whole covariance"))
    }

    /// Whether the user gave a number of neighbours for a matrix to which it applies.
    pub fn asks_for_neighbours(&self) -> bool {
        self.settings.neighbours.is_some() && self.law.role == Role::Covariance && self.law.matrix.has_sites()
    }
}

/// What is done in closed form before a method runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Conditioning {
    None,
    /// Observed values leave a recursion of rank 2.
    Chain,
    /// Observed values leave a dense covariance, and free coordinates are predicted.
    Covariance,
    /// Observed values leave a sparse precision.
    Precision,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Offer {
    pub conditioning: Conditioning,
    /// Whether it takes the part's recursion for its matrix, so that the misfit between them counts.
    pub trusts_recursion: bool,
    /// For one box on one thread, within a factor of ten. The cheapest offer in a family is tried first.
    pub seconds: f64,
    pub sampling: Sampling,
    /// For an exact method that may follow another: the error, over max(1, |log P|), that it can be counted on to reach.
    pub reaches: Option<f64>,
}

impl Offer {
    pub fn on_recursion(seconds: f64) -> Self {
        Self { trusts_recursion: true, ..Self::on_entries(Conditioning::None, seconds) }
    }

    pub fn on_entries(conditioning: Conditioning, seconds: f64) -> Self {
        Self { conditioning, trusts_recursion: false, seconds, sampling: Sampling::None, reaches: None }
    }

    pub fn by(self, sampling: Sampling) -> Self {
        Self { sampling, ..self }
    }
}

/// `Failure::Unsupported` declines a problem, in `offer` or later in `solve`, and passes it to the next method.
pub trait Method: Sync {
    /// Its name in a plan.
    fn path(&self) -> &'static str;

    fn family(&self) -> Family;

    /// Why it suits the problems that it takes, as a sentence.
    fn reason(&self) -> &'static str;

    /// What a plan calls a part in which no structure was found, if this method has its own word for it.
    fn structure(&self) -> Option<&'static str> {
        None
    }

    /// It begins with `Case::check_box` or `Case::check_complement`.
    fn offer(&self, case: &Case) -> Outcome<Offer>;

    /// `law` is what the offer's conditioning left.
    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate>;

    /// Half the log determinant of the covariance and its error, for when the method that answered had no need of it.
    fn log_volume(&self, _law: Law, _job: &Job) -> Outcome<Option<(f64, f64)>> {
        Ok(None)
    }
}
