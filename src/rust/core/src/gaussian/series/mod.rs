//! A series with a hidden state of a few numbers, by Kalman's filter and smoother, in O(N).

pub mod filter;
pub mod form;
pub mod root;
pub mod smoother;

use super::{inner, Approximation, Data, Direction, Gaussian, Prior, Score, StandIns};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::model::{Matrix, Role, Selection};
use crate::numeric::dense::add_gram;
use crate::numeric::lanes::{Lanes, LANES};
use crate::score::series::Filter;
use crate::structure::law::Law;
use crate::structure::parts::Part;
use crate::watch::Watch;
use crate::{lanes, vectorised};
use faer::{Mat, MatRef};
use filter::{Kind, Series};
use form::Form;
use smoother::Smoothed;

/// The score treats a stand-in as a datum whose noise variance is one over its precision. One that removes
/// less than this share of its cavity's variance counts as missing instead, since that noise would be too
/// large for the filter.
const WEAKEST: f64 = 1e-10;

/// A covariance with the order in which it has a state.
struct Ordered<'a> {
    matrix: Selection<'a>,
    form: Form,
}

impl<'a> Ordered<'a> {
    fn new(matrix: &'a Matrix, indices: &[usize], part: &Part, watch: &Watch) -> Outcome<Self> {
        let matrix = matrix.select(indices, watch)?;
        let form =
            matrix.with(|matrix| Form::of_any(Law { matrix, role: Role::Covariance, part, noise: &[] }))?;
        Ok(Self { matrix, form })
    }

    /// With further `noise` at each place.
    fn filter(
        &self,
        part: &Part,
        kinds: Vec<Kind>,
        noise: impl Fn(usize) -> f64,
        watch: &Watch,
    ) -> Outcome<Series> {
        let series = self.matrix.with(|matrix| {
            let law = Law { matrix, role: Role::Covariance, part, noise: &[] };
            Series::new(self.form.dynamics(law, watch)?, |k| self.form.noise(law, k) + noise(k), kinds, watch)
        });
        series.map_err(
            |failure| if let Failure::Unsupported(_) = failure { Failure::Singular } else { failure },
        )
    }
}

/// The coordinates `indices` of a covariance.
pub struct StateSpace<'a> {
    part: Part,
    centre: Ordered<'a>,
    /// The two sides of each direction, and the distance between them.
    sides: Vec<([Ordered<'a>; 2], f64)>,
    /// What the filter takes a free coordinate for.
    free: Kind,
    watch: &'a Watch,
}

impl<'a> StateSpace<'a> {
    /// It declines unless all the matrices have a state in one order.
    pub fn new(
        matrix: &'a Matrix,
        indices: &[usize],
        directions: &'a [Direction],
        watch: &'a Watch,
    ) -> Outcome<Self> {
        let part = Part::whole(indices.len(), None);
        let centre = Ordered::new(matrix, indices, &part, watch)?;
        let side = |matrix: &'a Matrix| {
            let own = Some(Ordered::new(matrix, indices, &part, watch)?)
                .filter(|own| own.form.members == centre.form.members);
            own.ok_or(Failure::Unsupported("the order of the series changes with a parameter"))
        };
        let sides =
            directions.iter().map(|own| Ok(([side(&own.sides[0])?, side(&own.sides[1])?], own.width())));
        Ok(Self { sides: sides.collect::<Outcome<_>>()?, part, centre, free: Kind::Missing, watch })
    }

    /// So that it gives the means of free coordinates too.
    pub fn predicting(self, predicts: bool) -> Self {
        Self { free: if predicts { Kind::Free } else { Kind::Missing }, ..self }
    }

    /// The multiplications in one step of the filter.
    pub fn work(&self) -> usize {
        let Form { size, entries, .. } = self.centre.form;
        size * (3 * size + entries)
    }
}

/// All by place in the series.
struct Given<'a> {
    prior: &'a StateSpace<'a>,
    members: &'a [usize],
    intervals: Vec<Interval>,
    series: Series,
    last: Option<Smoothed>,
}

impl Prior for StateSpace<'_> {
    fn given<'a>(&'a self, intervals: &'a [Interval]) -> Outcome<Box<dyn Gaussian + 'a>> {
        let members = &self.centre.form.members;
        let intervals = Vec::from_iter(members.iter().map(|&k| intervals[k]));
        let kinds = intervals.iter().map(|interval| match interval {
            _ if interval.is_observed() => Kind::Observed,
            _ if interval.is_free() => self.free,
            _ => Kind::Bounded,
        });
        let series = self.centre.filter(&self.part, kinds.collect(), |_| 0.0, self.watch)?;
        Ok(Box::new(Given { prior: self, members, intervals, series, last: None }))
    }
}

impl Given<'_> {
    fn by_place(&self, values: &[f64]) -> Vec<f64> {
        self.members.iter().map(|&k| values[k]).collect()
    }

    fn by_coordinate(&self, values: &[f64]) -> Vec<f64> {
        let mut all = vec![0.0; values.len()];
        self.members.iter().zip(values).for_each(|(&k, &value)| all[k] = value);
        all
    }
}

impl Gaussian for Given<'_> {
    fn approximate(&mut self, stand_ins: &StandIns) -> Outcome<Approximation> {
        let placed = StandIns {
            precisions: self.by_place(&stand_ins.precisions),
            shifts: self.by_place(&stand_ins.shifts),
        };
        let smoothed = Smoothed::new(&self.series, &self.intervals, &placed, self.prior.watch)?;
        let Approximation { mean, tilt, cavities, log_ratio } = &smoothed.approximation;
        let [mean, tilt, cavities] = [mean, tilt, cavities].map(|values| self.by_coordinate(values));
        let fit = Approximation { mean, tilt, cavities, log_ratio: *log_ratio };
        self.last = Some(smoothed);
        Ok(fit)
    }

    fn settle(&mut self, _: &StandIns, _: &mut Approximation) -> Outcome<Vec<f64>> {
        let smoothed = self.last.as_ref().expect("it has approximated");
        Ok(self.by_coordinate(&smoothed.pulls(&self.series, self.prior.watch)?))
    }

    /// The data's density is a product over their innovations e, of sd s. So the score and Fisher's information follow from
    /// how those change (Harvey, Forecasting, Structural Time Series Models and the Kalman Filter, section 3.4).
    fn add_score(
        &self,
        Data { stand_ins, fit, .. }: Data,
        shifts: Option<MatRef<f64>>,
        score: &mut Score,
    ) -> Outcome<()> {
        let (StateSpace { part, centre, sides, watch, .. }, n) = (self.prior, self.members.len());
        // Each datum and the variance of its noise.
        let data = Vec::from_iter(self.members.iter().zip(&self.intervals).map(|(&k, interval)| {
            match stand_ins.precisions[k] {
                _ if interval.is_observed() => Some([interval.lower, 0.0]),
                precision if precision * fit.cavities[k] < WEAKEST => None,
                precision => Some([stand_ins.shifts[k] / precision, precision.recip()]),
            }
        }));
        let filter = |matrix: &Ordered| {
            let kinds = data.iter().map(|own| own.map_or(Kind::Missing, |_| Kind::Observed)).collect();
            matrix.filter(part, kinds, |k| data[k].map_or(0.0, |own| own[1]), watch)
        };
        let first = shifts.map_or(0, |shifts| shifts.ncols());
        // For each parameter, the change in e over s. For each direction, that in log s.
        let (mut innovations, mut sds) = (Mat::zeros(n, first + sides.len()), Mat::zeros(n, sides.len()));
        for (number, ([ahead, behind], width)) in sides.iter().enumerate() {
            let (ahead, behind) = (filter(ahead)?, filter(behind)?);
            let mut white = [vec![0.0; n], vec![0.0; n]];
            for (series, white) in [&ahead, &behind].into_iter().zip(&mut white) {
                whiten(series, |k| data[k].map_or(0.0, |own| own[0]).into(), |k, z| white[k] = z[0], watch)?;
            }
            let (mut middle, mut spread) = (vec![0.0; n], vec![0.0; n]);
            for k in (0..n).filter(|&k| data[k].is_some()) {
                middle[k] = 0.5 * (white[0][k] + white[1][k]);
                spread[k] = middle[k] * middle[k] - 1.0;
                sds[(k, number)] =
                    2.0 * (ahead.sds[k] - behind.sds[k]) / ((ahead.sds[k] + behind.sds[k]) * width);
                innovations[(k, first + number)] =
                    (white[0][k] - white[1][k]) / width + middle[k] * sds[(k, number)];
            }
            score.gradient[number] += inner(&spread, sds.col_as_slice(number))
                - inner(&middle, innovations.col_as_slice(first + number));
        }
        let Some(shifts) = shifts else { return Ok(()) };
        let series = filter(centre)?;
        for left in (0..first).step_by(LANES) {
            let count = LANES.min(first - left);
            let shift = |k: usize| lanes!(i => shifts[(self.members[k], left + i.min(count - 1))]);
            whiten(&series, shift, |k, z| (0..count).for_each(|i| innovations[(k, left + i)] = z[i]), watch)?;
        }
        add_gram(score.information.as_mut(), 1.0, innovations.as_ref(), watch)?;
        add_gram(score.information.get_mut(first.., first..), 2.0, sds.as_ref(), watch)
    }
}

/// Visits the standard innovations of sixteen paths.
fn whiten(
    series: &Series,
    value: impl Fn(usize) -> Lanes,
    mut visit: impl FnMut(usize, Lanes),
    watch: &Watch,
) -> Outcome<()> {
    let mut state = (vec![Lanes::ZERO; series.size], vec![Lanes::ZERO; series.size]);
    vectorised!({
        for k in 0..series.len() {
            visit(k, series.forward(k, value(k), &mut state));
            watch.check()?;
        }
        Ok(())
    })
}
