//! Log probabilities and log likelihoods of any number of boxes.

use super::complement::Complement;
use super::densities::{self, Densities};
use super::direct::{self, Direct, Found};
use super::problem::Problem;
use super::student::Student;
use crate::condition::support::implied;
use crate::estimate::{Estimate, Family, Job, Slopes};
use crate::failure::{check_size, Failure, Outcome};
use crate::numeric::lanes::LANES;
use crate::numeric::parallel;
use crate::plan::shortcut::takes_densities;
use crate::plan::{Plan, Subject};

/// The boxes are cut into about this many tasks, and only a task's current box has a whole estimate.
const TASKS: usize = 1024;

/// A number for each box, or for each coordinate of each.
#[derive(Default)]
pub struct Probabilities {
    pub logs: Vec<f64>,
    pub errors: Vec<f64>,
    /// The part of each error that another seed would repeat. It is empty for several boxes of which none is random.
    pub biases: Vec<f64>,
    pub slopes: Vec<Slopes>,
    /// The least exact method that ran.
    pub method: (Family, &'static str),
    pub unreliable: bool,
}

impl<'a> FromIterator<&'a Estimate> for Probabilities {
    fn from_iter<I: IntoIterator<Item = &'a Estimate>>(estimates: I) -> Self {
        estimates.into_iter().fold(Self::default(), Self::with)
    }
}

impl From<&Estimate> for Probabilities {
    fn from(estimate: &Estimate) -> Self {
        Self::from_iter([estimate])
    }
}

impl Problem<'_> {
    /// A box with an observed value needs no plan for its probability, which is zero. A smooth job asks for the
    /// likelihood instead.
    pub fn plan_probability(&self, boxes: usize, job: &Job) -> Outcome<Option<Plan>> {
        let first = (0..boxes).map(|number| self.row(number)).find(|row| job.wanted.smooth || !row.is_flat());
        first.map(|row| row.plan(job)).transpose()
    }

    fn takes_densities(&self, boxes: usize, df: Option<f64>, job: &Job) -> bool {
        takes_densities(self.subject, boxes, df.is_some(), job)
            && (std::ptr::eq(self.lower, self.upper) || self.lower == self.upper)
    }

    /// What is tried before the plan.
    pub fn shortcut(&self, boxes: usize, df: Option<f64>, job: &Job) -> Option<Shortcut> {
        if self.takes_densities(boxes, df, job) {
            let seconds = 1e-8 + 1e-10 * (self.size() as f64).powi(2);
            return Some(Shortcut { path: densities::PATH, reason: densities::REASON, seconds });
        }
        let direct = Direct::new(self.subject.matrix, self.subject.role, job)?;
        Some(Shortcut { path: direct::PATH, reason: direct::REASON, seconds: direct.seconds() })
    }

    /// `None` unless `Densities` take the rows. With `by_columns`, the values lie coordinate after coordinate.
    pub fn densities(
        &self,
        df: Option<f64>,
        boxes: usize,
        by_columns: bool,
        job: &Job,
    ) -> Outcome<Option<Probabilities>> {
        let densities = self.takes_densities(boxes, df, job).then(|| Densities::new(self, df, job));
        let strides = if by_columns { [1, boxes] } else { [self.size(), 1] };
        let fill = |densities: Densities| {
            Probabilities::by_runs(boxes, (0, LANES), job, |run| {
                run.method = (Family::Sweep, densities::PATH);
                densities.fill(self, strides, run.first, [run.logs, run.errors], job)
            })
        };
        densities.transpose()?.flatten().map(fill).transpose()
    }

    /// For the normal or a t. An empty box is an answer here, unless its gradient is wanted.
    pub fn probabilities(
        &self,
        student: Option<Student>,
        plan: Option<&Plan>,
        boxes: usize,
        job: &Job,
    ) -> Outcome<Probabilities> {
        let (n, direct) = (self.size(), Direct::new(self.subject.matrix, self.subject.role, job));
        if let Some(densities) = self.densities(student.map(|own| own.df), boxes, false, job)? {
            return Ok(densities);
        }
        let row = |number: usize| {
            self.row_of(number, n).probability(
                student.map(|own| own.row(number, n)),
                plan,
                direct.as_ref(),
                job,
            )
        };
        let planes = direct.as_ref().filter(|_| plan.is_some() && student.is_none()).and_then(Direct::planes);
        let Some((direct, planes)) = direct.as_ref().zip(planes) else {
            return Probabilities::by_rows(boxes, n, job, row);
        };

        Probabilities::by_runs(boxes, (0, LANES), job, |run| {
            for first in (0..run.logs.len()).step_by(LANES) {
                let sides = std::array::from_fn(|i| {
                    let own = self.row_of((run.first + first + i).min(boxes - 1), 2);
                    [own.interval(0), own.interval(1)]
                });
                for (i, found) in (first..run.logs.len()).zip(direct.solve_planes(&planes, &sides)) {
                    match found {
                        Some(own) => run.put_direct(i, own),
                        None => run.put(i, row(run.first + i)?),
                    }
                }
                job.watch.check()?;
            }
            Ok(())
        })
    }

    /// For likelihoods under a singular matrix. Off its support the density is zero, and on it there is none.
    pub fn singular_likelihoods(
        &self,
        student: Option<Student>,
        boxes: usize,
        job: &Job,
    ) -> Outcome<Probabilities> {
        Probabilities::by_rows(boxes, self.size(), job, |number| {
            let row = self.row(number);
            match row.plan(job).and_then(|plan| row.probability(student, Some(&plan), None, job)) {
                Err(Failure::Singular) if !job.wanted.gradient && row.is_off_support(job)? => {
                    Ok(Row::Solved(Box::new(Estimate {
                        log_probability: f64::NEG_INFINITY,
                        ..Estimate::default()
                    })))
                }
                outcome => outcome,
            }
        })
    }

    pub(super) fn is_off_support(&self, job: &Job) -> Outcome<bool> {
        let Subject { matrix, structure, .. } = self.subject;
        let observed = |k: &usize| self.interval(*k).is_observed();
        let contradicts =
            |some: Vec<usize>| match implied(matrix, &some, |k| [self.interval(k).lower, 0.0], job.watch) {
                Err(Failure::EmptyBox) => Ok(true),
                outcome => outcome.map(|_| false),
            };
        for alias in &structure.aliases {
            if contradicts(alias.of.into_iter().chain([alias.at]).filter(observed).collect())? {
                return Ok(true);
            }
        }
        // Apart from its repeats, a kernel on sites is singular only by rounding.
        Ok(!matrix.has_sites() && contradicts((0..self.size()).filter(observed).collect())?)
    }

    /// Of the first box. There is no plan if every box has an observed value.
    pub fn probability(
        &self,
        student: Option<Student>,
        plan: Option<&Plan>,
        direct: Option<&Direct>,
        job: &Job,
    ) -> Outcome<Row> {
        let plan = plan.filter(|_| job.wanted.smooth || !self.is_flat());
        if let Some(found) = direct
            .filter(|_| plan.is_some() && student.is_none())
            .and_then(|own| own.solve(|k| self.interval(k)))
        {
            return Ok(Row::Direct(found));
        }
        let solve = |plan| match student {
            Some(student) => student.solve(self, plan, direct, job),
            None => Complement::near_certainty(self, plan, job)?.map_or_else(|| self.solve(plan, job), Ok),
        };
        let estimate = match plan.map_or(Err(Failure::EmptyBox), solve) {
            Err(Failure::EmptyBox) if !job.wanted.gradient => {
                Estimate { log_probability: f64::NEG_INFINITY, ..Estimate::default() }
            }
            outcome => outcome?,
        };
        Ok(Row::Solved(Box::new(estimate)))
    }
}

/// A formula that needs no plan, and its cost for one box.
pub struct Shortcut {
    pub path: &'static str,
    pub reason: &'static str,
    pub seconds: f64,
}

/// The result for one box.
pub enum Row {
    Direct(Found),
    Solved(Box<Estimate>),
}

/// Consecutive boxes, and where their results go.
struct Run<'a> {
    first: usize,
    logs: &'a mut [f64],
    errors: &'a mut [f64],
    slopes: &'a mut [Slopes],
    /// The boxes with a random error, each with its bias.
    biases: Vec<(usize, f64)>,
    has_direct: bool,
    method: (Family, &'static str),
    unreliable: bool,
}

impl Run<'_> {
    #[inline]
    fn put_direct(&mut self, i: usize, (log, error): (f64, f64)) {
        (self.logs[i], self.errors[i], self.has_direct) = (log, error, true);
    }

    #[inline]
    fn put(&mut self, i: usize, row: Row) {
        let slopes = match &row {
            Row::Direct(found) => {
                self.put_direct(i, (found.log, found.error));
                &found.slopes[..]
            }
            Row::Solved(own) => {
                (self.logs[i], self.errors[i]) = (own.log_probability, own.error);
                self.biases.extend((own.random_error > 0.0).then(|| (self.first + i, own.bias())));
                self.method = self.method.max((own.family, own.path));
                self.unreliable |= own.unreliable;
                &own.slopes[..]
            }
        };
        if !self.slopes.is_empty() {
            let width = self.slopes.len() / self.logs.len();
            self.slopes[i * width..][..width].copy_from_slice(&slopes[..width]);
        }
    }

    fn method(&self) -> (Family, &'static str) {
        self.method.max((Family::Sweep, if self.has_direct { direct::PATH } else { "" }))
    }
}

impl Probabilities {
    /// With one more box.
    pub fn with(mut self, own: &Estimate) -> Self {
        self.logs.push(own.log_probability);
        self.errors.push(own.error);
        self.biases.push(own.bias());
        Self {
            method: self.method.max((own.family, own.path)),
            unreliable: self.unreliable || own.unreliable,
            ..self
        }
    }

    /// From the result for each of the boxes, which have n coordinates.
    pub fn by_rows(
        boxes: usize,
        n: usize,
        job: &Job,
        row: impl Fn(usize) -> Outcome<Row> + Sync,
    ) -> Outcome<Self> {
        let width = if job.wanted.gradient { n } else { 0 };
        Self::by_runs(boxes, (width, 1), job, |run| {
            for i in 0..run.logs.len() {
                job.watch.check()?;
                run.put(i, row(run.first + i)?);
            }
            Ok(())
        })
    }

    /// Each box has `width` slopes, and a run's length is a multiple of `least`.
    fn by_runs(
        boxes: usize,
        (width, least): (usize, usize),
        job: &Job,
        fill: impl Fn(&mut Run) -> Outcome<()> + Sync,
    ) -> Outcome<Self> {
        let length = boxes.div_ceil(TASKS).next_multiple_of(least);
        check_size("the results", boxes, 3)?;
        check_size("the gradients", boxes, 2 * width)?;
        let (mut logs, mut errors) = (vec![0.0; boxes], vec![0.0; boxes]);
        let mut slopes = vec![Slopes::default(); boxes * width];
        let mut rest = slopes.chunks_mut((length * width).max(1));
        let runs = logs.chunks_mut(length).zip(errors.chunks_mut(length)).enumerate();
        let runs = runs.map(|(task, (logs, errors))| Run {
            first: task * length,
            logs,
            errors,
            slopes: rest.next().unwrap_or_default(),
            biases: Vec::new(),
            has_direct: false,
            method: (job.settings.family.unwrap_or_default(), ""),
            unreliable: false,
        });
        let summaries = parallel::map(runs, |mut run| {
            fill(&mut run).map(|()| (run.method(), run.unreliable, run.biases))
        })?;
        let is_random = summaries.iter().any(|own| !own.2.is_empty());
        let mut biases = if is_random || boxes == 1 { errors.clone() } else { Vec::new() };
        summaries.iter().flat_map(|own| &own.2).for_each(|&(number, bias)| biases[number] = bias);
        let method = summaries.iter().map(|own| own.0).max().unwrap_or_default();
        Ok(Self { logs, errors, biases, slopes, method, unreliable: summaries.iter().any(|own| own.1) })
    }
}
