//! Reads a request's task, and chooses the thread on which it is answered.

use crate::answer::{Call, Question};
use crate::fit;
use crate::job::in_pool;
use crate::matrix::Source;
use crate::reply::Reply;
use crate::request::Fields;
use extendr_api::Attributes;
use std::time::Duration;
use tmvn_core::estimate::Family;
use tmvn_core::failure::{check_room, Failure, Outcome};
use tmvn_core::model::Matrix;
use tmvn_core::numeric::random::branch;
use tmvn_core::observable::Term;
use tmvn_core::questions::constraints::Constraints;
use tmvn_core::questions::student::Student;
use tmvn_core::watch::Watch;

/// Work expected to take fewer seconds than this runs on R's thread: handing it to a pool would be much
/// of its cost.
const BRIEF: f64 = 4e-3;
/// Nothing can interrupt it there, so it starts again in a pool if it has not ended by then.
const OVERDUE: Duration = Duration::from_millis(100);

const SHORT_ROW: usize = 100;
const MANY_ROWS: usize = 10_000;

pub fn run(request: &Fields) -> Reply {
    let source = Source::new(&request.list("matrix"));
    let outcome = source.matrix().and_then(|matrix| match request.text("task") {
        "matrix" => {
            let watch = &Watch::default();
            in_pool(request, watch, |_| Ok(Reply::default().table("values", Some(matrix.to_dense(watch)?))))
        }
        "approximate" => fit::approximate(request, &matrix),
        "root" | "product" => fit::algebra(request),
        "groups" => fit::likelihood(request, &matrix),
        _ => solve(request, &matrix, source.stack()),
    });
    outcome.unwrap_or_else(|failure| Reply::failure(failure, Family::MonteCarlo))
}

fn question<'a>(request: &'a Fields, (terms, coefficients): &'a (Vec<Term>, Vec<f64>)) -> Question<'a> {
    match request.text("task") {
        "probability" if request.flag("complement") => Question::Complement,
        "probability" => Question::Probability,
        "excursion" => Question::Excursion {
            at: request.numbers("at"),
            levels: request.numbers("level"),
            is_above: request.flag("above"),
        },
        "loglik" if request.flag("matrix_gradient") => Question::Gradient,
        "loglik" => Question::Likelihood { gradient: request.flag("gradient") },
        "moments" => Question::Moments { covariance: request.flag("cov") },
        "sample" if request.count("boxes") > Some(1) => Question::Sample { count: 1 },
        "sample" => Question::Sample { count: request.count("count").unwrap_or(0) },
        "quantile" => {
            Question::Quantile { levels: request.numbers("p"), two_sided: request.flag("two_sided") }
        }
        "expect" => Question::Expect { terms, coefficients, whole: request.flag("whole") },
        other => panic!("there is no task `{other}`"),
    }
}

fn solve(request: &Fields, matrix: &Matrix, stack: Option<&[f64]>) -> Outcome<Reply> {
    let rows =
        request.get("constraints").map(|_| Source::new(&request.list("constraints")).sparse()).transpose()?;
    let (constraints, terms) = (rows.map(|rows| Constraints { rows, n: matrix.size() }), &request.terms());
    let mut settings = request.settings();
    // A worker that was given one row draws as that row would among the others.
    if let (Some(first), "sample", Some(1), None) =
        (request.count("first_box"), request.text("task"), request.count("boxes"), stack)
    {
        settings.seed = branch(settings.seed, first);
    }
    let mut call = Call {
        question: question(request, terms),
        stack,
        constraints: constraints.as_ref(),
        student: request.number("df").map(|df| Student { df, ncp: request.numbers("ncp") }),
        first_box: request.count("first_box").unwrap_or(0),
        size: matrix.size(),
        volume: None,
        only_plans: request.flag("plan"),
        matrix,
        role: request.role(),
        vectors: ["lower", "upper", "mean"].map(|name| request.numbers(name)),
        boxes: request.count("boxes").unwrap_or(1),
        settings,
    };
    // Points come as R holds them, by columns. Turning many short rows would cost more than their densities do.
    let by_rows: Vec<f64>;
    if request.get("lower").is_some_and(|lower| lower.dim().is_some()) {
        let (points, rows) = (call.vectors[0], call.boxes);
        let (n, watch) = (points.len() / rows, &Watch::default());
        if n <= SHORT_ROW && rows >= MANY_ROWS {
            if let Some(reply) = in_pool(request, watch, |_| call.densities_by_columns(watch))? {
                return Ok(reply);
            }
        }
        check_room(points.len() as f64)?;
        by_rows = (0..rows).flat_map(|row| points[row..].iter().step_by(rows)).copied().collect();
        call.vectors[..2].fill(&by_rows);
    }
    if stack.is_some() || constraints.is_some() {
        let watch = &Watch::default();
        return in_pool(request, watch, |functions| call.answer_any(Some(functions), watch));
    }
    // The analysis is kept if the work proves too long for R's thread.
    let (mut known, is_small) =
        (None, matrix.size() <= if matches!(matrix, Matrix::Dense(_)) { 300 } else { 20_000 });
    if is_small {
        let watch = &Watch::for_at_most(OVERDUE);
        let attempt = call.analyse(watch).and_then(|structure| {
            let structure = known.insert(structure);
            call.is_brief(structure, BRIEF, watch).then(|| call.answer(structure, None, watch)).transpose()
        });
        match attempt {
            Ok(None) | Err(Failure::Interrupted) => {}
            Ok(Some(reply)) => return Ok(reply),
            Err(failure) => return Err(failure),
        }
    }
    let watch = &Watch::default();
    in_pool(request, watch, |functions| {
        call.answer(&known.map_or_else(|| call.analyse(watch), Ok)?, Some(functions), watch)
    })
}
