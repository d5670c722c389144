//! Turns a request into a call of the core, and its estimate into a reply.

use crate::job::in_pool;
use crate::reply::Reply;
use crate::request::Fields;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tmvn_core::estimate::{Estimate, Job, Method, Settings, Slopes, Wanted};
use tmvn_core::failure::{Failure, Outcome};
use tmvn_core::interval::Interval;
use tmvn_core::matrix::{recycled, Matrix, Role};
use tmvn_core::numeric::dense::for_each;
use tmvn_core::numeric::normal::LOG_ROOT_2PI;
use tmvn_core::observable::{Functions, Scaled, Term};
use tmvn_core::plan::Plan;
use tmvn_core::problem::Problem;
use tmvn_core::quantile::quantile;
use tmvn_core::solver::Solver;
use tmvn_core::watch::Watch;

/// Work expected to take fewer seconds than this runs on R's thread: starting a pool would be much of its cost.
const BRIEF: f64 = 4e-3;

enum Task<'a> {
    Plan,
    Probability { density: bool, gradient: bool },
    Expect { terms: Vec<Term>, coefficients: Vec<f64>, whole: bool },
    Moments { covariance: bool },
    Sample { count: usize },
    Quantile { levels: &'a [f64], two_sided: bool },
}

/// All that a worker needs of the request.
struct Call<'a> {
    task: Task<'a>,
    /// Lower bounds, upper bounds and means.
    vectors: [&'a [f64]; 3],
    boxes: usize,
    settings: Settings,
    watch: &'a Watch,
}

pub fn run(request: &Fields) -> Reply {
    let (fields, watch) = (Fields::new(&request.list("matrix")), &Watch::default());
    let (matrix, has_sweep) = (&fields.matrix(), &AtomicBool::new(false));
    let outcome = match request.text("task") {
        "matrix" => in_pool(request, watch, |_| {
            let all: Vec<usize> = (0..matrix.size()).collect();
            Ok(Reply::default().table("values", Some(matrix.block(&all, &all, watch)?)))
        }),
        _ => solve(request, matrix, watch, has_sweep),
    };
    outcome.unwrap_or_else(|failure| {
        Reply::failure(failure, if has_sweep.load(Relaxed) { Method::Sweep } else { Method::MonteCarlo })
    })
}

fn solve(request: &Fields, matrix: &Matrix, watch: &Watch, has_sweep: &AtomicBool) -> Outcome<Reply> {
    let task = match request.text("task") {
        "plan" => Task::Plan,
        "probability" => Task::Probability { density: false, gradient: false },
        "loglik" => Task::Probability { density: true, gradient: request.flag("gradient") },
        "moments" => Task::Moments { covariance: request.flag("cov") },
        "sample" => Task::Sample { count: request.count("count").unwrap_or(0) },
        "quantile" => Task::Quantile { levels: request.numbers("p"), two_sided: request.flag("two_sided") },
        "expect" => {
            let (terms, coefficients) = request.terms();
            Task::Expect { terms, coefficients, whole: request.flag("whole") }
        }
        other => panic!("there is no task `{other}`"),
    };
    let vectors = ["lower", "upper", "mean"].map(|name| request.numbers(name));
    let call = Call {
        task,
        vectors,
        boxes: request.count("boxes").unwrap_or(1),
        settings: request.settings(),
        watch,
    };
    let (role, settings) =
        (if request.flag("precision") { Role::Precision } else { Role::Covariance }, &call.settings);
    let draws = matches!(call.task, Task::Sample { .. } | Task::Expect { whole: true, .. });
    let analyse = || {
        matrix.validate(role, watch)?;
        let plan = Plan::new(matrix, role, settings, watch)?;
        let other = settings.method != Some(Method::Sweep);
        has_sweep.store(other && plan.admits(Method::Sweep, draws).is_ok(), Relaxed);
        Ok::<_, Failure>(plan)
    };
    let small = matrix.size() <= if matches!(matrix, Matrix::Dense(_)) { 300 } else { 20_000 };
    match small.then(analyse).transpose()? {
        Some(plan) if call.is_brief(&plan) => call.answer(plan, None),
        plan => {
            in_pool(request, watch, |functions| call.answer(plan.map_or_else(analyse, Ok)?, Some(functions)))
        }
    }
}

impl Call<'_> {
    /// Only costs that the box cannot blow up count as known.
    fn is_brief(&self, plan: &Plan) -> bool {
        let description = plan.describe(|_| Interval::new(0.0, 1.0), &self.settings);
        let known = match description.method {
            Method::Sweep => description.rank < Some(2),
            Method::MonteCarlo => self.settings.tol.is_none(),
            Method::Hierarchical => false,
        };
        let plain = matches!(self.task, Task::Probability { .. } | Task::Moments { covariance: false });
        matches!(self.task, Task::Plan)
            || (known && plain && description.seconds * self.boxes as f64 <= BRIEF)
    }

    fn answer(&self, plan: Plan, functions: Option<&dyn Functions>) -> Outcome<Reply> {
        if let Task::Plan = self.task {
            self.settings.method.map_or(Ok(()), |method| plan.admits(method, false))?;
            let [lower, upper, _] = self.vectors;
            let description =
                plan.describe(|k| Interval::new(recycled(lower, k), recycled(upper, k)), &self.settings);
            let reply = Reply::default()
                .method("method", description.method)
                .text("structure", description.structure);
            let reply = reply
                .number("rank", description.rank.map(|rank| rank as f64))
                .number("blocks", description.blocks as f64);
            return Ok(reply
                .text("reason", description.reason)
                .number("seconds", description.seconds * self.boxes as f64));
        }
        let solver = &Solver::new(plan, &self.settings, self.watch)?;
        let problem = |number: usize| {
            let n = solver.size();
            let [lower, upper, mean] =
                self.vectors.map(|all| if all.len() > n { &all[number * n..][..n] } else { all });
            Problem { solver, lower, upper, mean }
        };
        let (job, none) =
            (|wanted| Job { wanted, settings: self.settings, watch: self.watch }, Wanted::default());
        match &self.task {
            Task::Plan => unreachable!("a plan was answered above"),
            &Task::Probability { density, gradient } => {
                let mut estimates = vec![Estimate::default(); self.boxes];
                for_each(estimates.iter_mut().enumerate().collect(), |(number, estimate)| {
                    *estimate = problem(number).probability(density, &job(Wanted { gradient, ..none }))?;
                    self.watch.check()
                })?;
                let slopes = || estimates.iter().flat_map(|estimate| &estimate.slopes);
                let reply = Reply::of(&estimates).numbers("gradient_mean", slopes().map(Slopes::in_mean));
                Ok(reply
                    .numbers("gradient_lower", slopes().map(|s| s.lower))
                    .numbers("gradient_upper", slopes().map(|s| s.upper)))
            }
            Task::Expect { terms, coefficients, whole } => {
                let job = job(Wanted { terms, functions, volume: true, ..none });
                expect(problem(0), &job, coefficients, functions.filter(|_| *whole))
            }
            &Task::Moments { covariance } => {
                let estimate = problem(0).solve_as_box(&job(Wanted { moments: true, covariance, ..none }))?;
                let (reply, marginals) =
                    (Reply::of(std::slice::from_ref(&estimate)), || estimate.marginals.iter());
                let reply = reply
                    .numbers("mean", marginals().map(|m| m.mean))
                    .numbers("var", marginals().map(|m| m.variance));
                let reply = reply.numbers("mean_error", marginals().map(|m| m.mean_error));
                Ok(reply
                    .numbers("var_error", marginals().map(|m| m.variance_error))
                    .table("cov", estimate.covariance))
            }
            &Task::Sample { count } => {
                let estimate = problem(0).solve_as_box(&job(Wanted { draws: count, ..none }))?;
                let reply = Reply::of(std::slice::from_ref(&estimate)).flag("exact", estimate.pool.is_none());
                Ok(reply.number("ess", estimate.pool).table("draws", estimate.draws))
            }
            &Task::Quantile { levels, two_sided } => {
                let found = levels
                    .iter()
                    .map(|&p| quantile(solver, p, two_sided, &job(none)))
                    .collect::<Outcome<Vec<_>>>()?;
                let reply = Reply::of(&found.iter().map(|q| q.estimate.clone()).collect::<Vec<_>>());
                Ok(reply
                    .numbers("quantile", found.iter().map(|q| q.value))
                    .numbers("quantile_error", found.iter().map(|q| q.error)))
            }
        }
    }
}

fn expect(
    problem: Problem,
    job: &Job,
    coefficients: &[f64],
    whole: Option<&dyn Functions>,
) -> Outcome<Reply> {
    let mut estimate = problem.solve_as_box(job)?;
    let terms = estimate
        .expectations
        .iter()
        .zip(coefficients)
        .map(|(term, &coefficient)| *term * Scaled::exact(coefficient));
    let mut total = terms.reduce(|a, b| a + b).unwrap_or(Scaled::exact(1.0));
    if let Some(functions) = whole {
        let (average, unreliable) = problem.average(functions, job)?;
        (total, estimate.unreliable) = (average, estimate.unreliable || unreliable);
    }
    let (plain, n) = (total.at_scale(0.0), problem.solver.size() as f64);
    Ok(Reply::of(std::slice::from_ref(&estimate))
        .number("expectation", plain.value)
        .number("expectation_error", plain.error)
        .number("log_abs_expectation", total.value.abs().ln() + total.log_scale)
        .number("sign", if total.value == 0.0 { 0.0 } else { total.value.signum() })
        .number("log_normaliser", estimate.log_volume.map(|volume| volume + n * LOG_ROOT_2PI))
        .number("terms", estimate.tree.map(|tree| tree.0 as f64))
        .number("merges", estimate.tree.map(|tree| tree.1 as f64)))
}
