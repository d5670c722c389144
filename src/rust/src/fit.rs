//! The calls of a fit: the approximate likelihood of a prepared problem, the true one, and the algebra of its design.

use crate::job::in_pool;
use crate::matrix::Source;
use crate::reply::Reply;
use crate::request::Fields;
use extendr_api::prelude::*;
use tmvn_core::estimate::{Job, Slopes, Wanted};
use tmvn_core::failure::{check_size, Outcome};
use tmvn_core::gaussian::Direction;
use tmvn_core::model::Matrix;
use tmvn_core::numeric::dense;
use tmvn_core::plan::{Groups, Point, Prepared};
use tmvn_core::questions::groups;
use tmvn_core::watch::Watch;
use tmvn_core::MatRef;

/// R counts from one.
fn read_groups(request: &Fields) -> Groups {
    let places = request.numbers("group").iter().zip(request.numbers("coordinate"));
    let spans = Vec::from_iter(request.numbers("spans").iter().map(|&span| span as usize));
    Groups::new(places.map(|(&group, &coordinate)| (group as usize - 1, coordinate as usize - 1)), &spans)
}

fn with_slopes(reply: Reply, slopes: &[Slopes]) -> Reply {
    reply
        .numbers("gradient_lower", slopes.iter().map(|own| own.lower))
        .numbers("gradient_upper", slopes.iter().map(|own| own.upper))
}

/// A request without a prepared problem gets one in its reply.
pub fn approximate(request: &Fields, matrix: &Matrix) -> Outcome<Reply> {
    let known = request.get("prepared").map(|pointer| {
        ExternalPtr::<Prepared>::try_from(pointer.clone()).expect("R keeps the pointer only during the fit")
    });
    let fresh = known.is_none().then(|| Prepared::new(read_groups(request)));
    let prepared = known.as_deref().or(fresh.as_ref()).expect("it is known or fresh");
    let sources = Vec::from_iter(
        request.list("sides").values().map(|side| Source::new(&side.as_list().unwrap_or_default())),
    );
    let directions =
        sources.chunks(2).zip(request.numbers("distances").chunks(2)).map(|(sides, distances)| {
            Ok(Direction {
                sides: [sides[0].matrix()?, sides[1].matrix()?],
                distances: [distances[0], distances[1]],
            })
        });
    let (bounds, shifts) = (["lower", "upper"].map(|name| request.numbers(name)), request.numbers("shifts"));
    let rows = bounds[0].len();
    let point = &Point {
        matrix,
        role: request.role(),
        directions: &directions.collect::<Outcome<Vec<_>>>()?,
        bounds,
        shifts: request
            .get("shifts")
            .map(|_| MatRef::from_column_major_slice(shifts, rows, shifts.len() / rows)),
        stand_ins: request.numbers("stand_ins"),
        accuracy: request.numbers("accuracy")[0],
    };
    let wanted = Wanted { moments: request.flag("means"), ..Wanted::default() };
    let job = &Job { wanted, settings: request.settings(), watch: &Watch::default() };
    let own = in_pool(request, job.watch, |_| prepared.evaluate(point, job))?;
    let reply = Reply::default()
        .number("value", own.value)
        .flag("exact", own.is_exact)
        .numbers("stand_ins", own.stand_ins)
        .numbers("mean", own.means.into_iter().filter(|_| wanted.moments))
        .numbers("squares", own.squares)
        .numbers("gradient_matrix", own.score.gradient)
        .table("information", Some(own.score.information));
    Ok(with_slopes(reply, &own.slopes).prepared(fresh))
}

pub fn likelihood(request: &Fields, matrix: &Matrix) -> Outcome<Reply> {
    let (gradient, in_matrix) = (request.flag("gradient"), request.flag("matrix_gradient"));
    let wanted = Wanted { smooth: true, gradient, in_matrix, ..Wanted::default() };
    let job = &Job { wanted, settings: request.settings(), watch: &Watch::default() };
    let (groups, role, bounds) =
        (&read_groups(request), request.role(), ["lower", "upper"].map(|name| request.numbers(name)));
    let own = in_pool(request, job.watch, |_| groups::likelihood(groups, (matrix, role), bounds, job))?;
    let reply = Reply::default()
        .method("method", own.method.0)
        .text("path", own.method.1)
        .number("value", own.value)
        .number("error", own.bias + own.random_error)
        .number("bias", own.bias)
        .flag("unreliable", own.unreliable)
        .numbers("gradient_matrix", own.in_matrix);
    Ok(with_slopes(reply, &own.slopes))
}

/// The triangle of a design matrix's QR factorisation, or its product with a square matrix.
pub fn algebra(request: &Fields) -> Outcome<Reply> {
    let table = |name: &str, rows: usize| {
        MatRef::from_column_major_slice(request.numbers(name), rows, request.numbers(name).len() / rows)
    };
    let (x, watch) = (table("x", request.numbers("rows")[0] as usize), &Watch::default());
    let y = request.get("y").map(|_| table("y", x.ncols()));
    check_size("the design matrix", x.nrows(), x.ncols())?;
    let result = in_pool(request, watch, |_| {
        y.map_or_else(|| dense::root(x, watch), |y| dense::product(x, y, watch))
    })?;
    Ok(Reply::default().table("values", Some(result)))
}
