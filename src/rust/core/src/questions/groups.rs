//! The true likelihood of independent groups that see parts of one matrix, with its gradient.

use super::gradient::Gradient;
use super::problem::Problem;
use crate::estimate::{Family, Job, Settings, Slopes, Wanted};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::model::{Matrix, Role, Selection};
use crate::numeric::parallel;
use crate::numeric::random::branch;
use crate::plackett;
use crate::plan::{Block, Groups, Subject};
use std::collections::{BTreeMap, HashMap};

/// The most boxes in one task, which finds their structure and makes their plan once.
const TASK: usize = 64;

#[derive(Default)]
pub struct Likelihood {
    pub value: f64,
    /// The two parts of its error. Different boxes have their own draws, so the random parts add in squares.
    pub bias: f64,
    pub random_error: f64,
    /// The least exact method that ran.
    pub method: (Family, &'static str),
    pub unreliable: bool,
    /// For each row, if the job wants the gradient.
    pub slopes: Vec<Slopes>,
    /// In the matrix's entries or parameters, if the job wants that too.
    pub in_matrix: Vec<f64>,
}

impl Likelihood {
    /// Adds `count` copies of all but the slopes. `number` takes the other's entries or parameters to these.
    fn add(&mut self, other: &Self, count: f64, number: impl Fn(usize) -> usize) {
        self.value += count * other.value;
        self.bias += count * other.bias;
        self.random_error = self.random_error.hypot(count * other.random_error);
        (self.method, self.unreliable) = (self.method.max(other.method), self.unreliable || other.unreliable);
        for (number, slope) in (0..).map(number).zip(&other.in_matrix) {
            self.in_matrix.resize(self.in_matrix.len().max(number + 1), 0.0);
            self.in_matrix[number] += count * slope;
        }
    }
}

/// A box, and the rows of each group that has it.
type Repeated<'a> = (Vec<Interval>, Vec<&'a [Option<u32>]>);

/// Groups with the same box, as are common in binary data, are solved once. The boxes of a task have equally many groups.
fn tasks<'a>(block: &'a Block, bounds: [&[f64]; 2]) -> Vec<(&'a Block, Vec<Repeated<'a>>)> {
    let (mut boxes, mut numbers) = (Vec::<Repeated>::new(), HashMap::new());
    for rows in block.groups() {
        let intervals = Groups::intervals(rows, bounds);
        let key = Vec::from_iter(intervals.iter().map(|own| [own.lower, own.upper].map(f64::to_bits)));
        let number = *numbers.entry(key).or_insert_with(|| {
            boxes.push((intervals, Vec::new()));
            boxes.len() - 1
        });
        boxes[number].1.push(rows);
    }
    let mut by_count = BTreeMap::<usize, Vec<Repeated>>::new();
    boxes.into_iter().for_each(|own| by_count.entry(own.1.len()).or_default().push(own));
    by_count.values().flat_map(|boxes| boxes.chunks(TASK)).map(|boxes| (block, boxes.to_vec())).collect()
}

/// `bounds` has each row's lower and upper one, measured from its mean.
pub fn likelihood(
    groups: &Groups,
    (matrix, role): (&Matrix, Role),
    bounds: [&[f64]; 2],
    job: &Job,
) -> Outcome<Likelihood> {
    let tasks = Vec::from_iter(groups.0.iter().flat_map(|block| tasks(block, bounds)));
    let results = parallel::map(&tasks, |(block, boxes)| {
        let selection = matrix.select(&block.coordinates, job.watch)?;
        let numbers = job.wanted.in_matrix.then(|| numbers_in_whole(matrix, &selection, &block.coordinates));
        Ok((numbers.transpose()?, selection.with(|matrix| solve((matrix, role), boxes, job))?))
    })?;
    let mut total = Likelihood::default();
    total.slopes.resize(if job.wanted.gradient { bounds[0].len() } else { 0 }, Slopes::default());
    for ((block, boxes), (numbers, own)) in tasks.iter().zip(results) {
        let number = |own: usize| numbers.as_ref().and_then(|all| all.get(own)).map_or(own, |&number| number);
        total.add(&own, boxes[0].1.len() as f64, number);
        for ((_, groups), slopes) in boxes.iter().zip(own.slopes.chunks(block.coordinates.len())) {
            for (row, slopes) in groups.iter().flat_map(|rows| rows.iter().zip(slopes)) {
                row.iter().for_each(|&row| total.slopes[row as usize] = *slopes);
            }
        }
    }
    Ok(total)
}

/// For each entry or parameter of a selection, its number in the whole matrix. It is empty if they are the same.
fn numbers_in_whole(whole: &Matrix, selection: &Selection, indices: &[usize]) -> Outcome<Vec<usize>> {
    match (selection, whole) {
        (Selection::Whole(_), _) => Ok(Vec::new()),
        (Selection::Part(_), Matrix::Spec(kernel)) => Ok(kernel.selected_parameters(indices)),
        (Selection::Entries(_), Matrix::Dense(dense)) => {
            Ok(indices.iter().flat_map(|j| indices.iter().map(move |i| i + j * dense.nrows())).collect())
        }
        _ => Err(Failure::Unsupported("a part of this matrix has no gradient of its own")),
    }
}

/// Each box once. Those that are sampled get a seed each, from their first row.
fn solve((matrix, role): (&Matrix, Role), boxes: &[Repeated], job: &Job) -> Outcome<Likelihood> {
    let (lower, upper): (Vec<f64>, Vec<f64>) =
        boxes.iter().flat_map(|own| &own.0).map(|own| (own.lower, own.upper)).unzip();
    let structure = &Subject::analyse(matrix, role, &job.settings, job.watch)?;
    let subject = Subject { matrix, role, structure, noise: &[] };
    let problem = Problem { subject, lower: &lower, upper: &upper, mean: &[0.0] };
    if matrix.size() <= plackett::MOST || !problem.recipe(&plain(job))?.samples() {
        return together(&problem, boxes.len(), job);
    }
    let each = parallel::map(boxes.iter().enumerate(), |(number, (_, groups))| {
        let first = groups[0].iter().flatten().next().map_or(0, |&row| row as usize);
        let settings = Settings { seed: branch(job.settings.seed, first), ..job.settings };
        together(&problem.row(number), 1, &Job { settings, ..*job })
    })?;
    let mut total = Likelihood::default();
    for own in each {
        total.add(&own, 1.0, |number| number);
        total.slopes.extend(own.slopes);
    }
    Ok(total)
}

/// The job for the likelihood alone.
fn plain<'a>(job: &Job<'a>) -> Job<'a> {
    Job { wanted: Wanted { gradient: false, in_matrix: false, ..job.wanted }, ..*job }
}

/// Under one plan, and with the same draws.
fn together(problem: &Problem, boxes: usize, job: &Job) -> Outcome<Likelihood> {
    let alone = |job: &Job| problem.probabilities(None, Some(&problem.plan(job)?), boxes, job);
    let (all, in_matrix) = if job.wanted.in_matrix {
        let Gradient { matrix, bounds, likelihoods } = problem.gradient(boxes, &plain(job))?;
        let mut all = likelihoods.map_or_else(|| alone(&plain(job)), Ok)?;
        all.slopes = bounds.values.chunks(2).map(|own| Slopes { lower: own[0], upper: own[1] }).collect();
        (all, matrix.values)
    } else {
        (alone(job)?, Vec::new())
    };
    let (value, error): (f64, f64) = (all.logs.iter().sum(), all.errors.iter().sum());
    let bias = if all.biases.is_empty() { error } else { all.biases.iter().sum() };
    let (random_error, method, unreliable) = ((error - bias).max(0.0), all.method, all.unreliable);
    Ok(Likelihood { value, bias, random_error, method, unreliable, slopes: all.slopes, in_matrix })
}
