//! A change as one statement, and so one round trip, that does nothing unless its fence holds.

use super::session::Session;
use crate::Error;
use crate::store::backend::Change;
use tokio_postgres::types::ToSql;

/// `fence` locks the rows of `meta` that must be as expected, so a worker that takes over either
/// waits for this commit or voids it. It gives the names of those that are.
macro_rules! statement {
    ($($more:expr),*) => {
        concat!(
            "WITH fence AS MATERIALIZED (
                SELECT name FROM meta JOIN unnest($1::text[], $2::bytea[]) AS e (name, value)
                USING (name, value) FOR UPDATE OF meta
            ), ok AS MATERIALIZED (SELECT FROM fence HAVING count(*) = cardinality($1)),
            set_meta AS (
                INSERT INTO meta SELECT n.* FROM ok, unnest($3::text[], $4::bytea[]) AS n
                ON CONFLICT (name) DO UPDATE SET value = excluded.value
            ), set_meters AS (
                INSERT INTO meters SELECT n.* FROM ok, unnest($5::bytea[], $6::bytea[]) AS n
                ON CONFLICT (subject) DO UPDATE SET state = excluded.state
            ), add_rows AS (
                INSERT INTO outbox SELECT n.* FROM ok,
                    unnest($7::int8[], $8::int8[], $9::int8[], $10::bytea[], $11::bytea[]) AS n
            )",
            $($more,)*
            " SELECT name FROM fence"
        )
    };
}

/// The changes to the log of calls and to the Merkle logs, given the numbers of their parameters. They
/// are left out where there are none, since an operator's command may meet a format without those tables.
#[rustfmt::skip]
macro_rules! lines {
    ($a:literal $b:literal $c:literal $d:literal, $master:literal $before:literal,
        $e:literal $f:literal $g:literal $h:literal, $epoch:literal $level:literal $end:literal) => {
        concat!(
            ", add_lines AS (
                INSERT INTO calls SELECT n.* FROM ok,
                    unnest($", $a, "::bytea[], $", $b, "::int8[], $", $c, "::bytea[], $", $d, "::bytea[]) AS n
                ON CONFLICT (owner, number) DO UPDATE SET sealed = excluded.sealed
            ), forget_lines AS (
                DELETE FROM calls USING ok WHERE owner = $", $master, "::bytea AND number < $", $before, "::int8
            ), add_pieces AS (
                INSERT INTO tiles SELECT n.* FROM ok,
                    unnest($", $e, "::int8[], $", $f, "::int8[], $", $g, "::int8[], $", $h, "::bytea[]) AS n
                ON CONFLICT (epoch, level, first) DO UPDATE SET bytes = excluded.bytes
            ), forget_pieces AS (
                DELETE FROM tiles USING ok
                WHERE epoch = $", $epoch, "::int8 AND level = $", $level, "::int8 AND first < $", $end, "::int8
            )"
        )
    };
}

macro_rules! rest {
    () => {
        ", forget_meters AS (
        DELETE FROM meters USING ok WHERE subject = ANY ($12::bytea[])
    ), forget_rows AS (
        DELETE FROM outbox USING ok WHERE (epoch, seq) < ($13::int8, $14::int8)
    ), store AS (
        INSERT INTO credentials
        SELECT n.* FROM ok, unnest($15::bytea[], $16::bytea[], $17::bytea[], $18::text[]) AS n
        ON CONFLICT (owner, service) DO UPDATE
        SET sealed = excluded.sealed, binding = excluded.binding
    ), remove AS (
        DELETE FROM credentials USING ok
        WHERE owner = $19::bytea AND service = coalesce($20::bytea, service)
    ), reseal AS (
        UPDATE credentials c SET sealed = n.fresh FROM ok,
            unnest($21::bytea[], $22::bytea[], $23::bytea[], $24::bytea[])
            AS n (owner, service, stale, fresh)
        WHERE (c.owner, c.service, c.sealed) = (n.owner, n.service, n.stale)
    )"
    };
}

/// What nearly every commit needs, and all that one can. Each is without and with lines.
const COMMON: [&str; 2] =
    [statement!(), statement!(lines!(12 13 14 15, 16 17, 18 19 20 21, 22 23 24))];
const WHOLE: [&str; 2] =
    [statement!(rest!()), statement!(rest!(), lines!(25 26 27 28, 29 30, 31 32 33 34, 35 36 37))];

fn column<'a, T, C>(items: &'a [T], pick: impl Fn(&'a T) -> C) -> Vec<C> {
    items.iter().map(pick).collect()
}

/// Returns the names among `expected` whose values were as expected. With all, the change is made.
pub fn write(
    session: &Session,
    expected: &[(&str, &[u8])],
    change: &Change,
) -> Result<Vec<String>, Error> {
    let Change {
        meta, rows, stored, resealed, deleted, forget_before, lines, forget_lines, ..
    } = change;
    let (kept, gone): (Vec<_>, Vec<_>) =
        change.meters.iter().copied().partition(|(_, state)| state.is_some());
    let common: [&(dyn ToSql + Sync); 11] = [
        &column(expected, |(name, _)| *name),
        &column(expected, |(_, value)| *value),
        &column(meta, |(name, _)| *name),
        &column(meta, |(_, value)| value),
        &column(&kept, |(subject, _)| *subject),
        &column(&kept, |(_, state)| *state),
        &column(rows, |(row, _)| i64::from(row.epoch)),
        &column(rows, |(row, _)| row.seq as i64),
        &column(rows, |(_, at)| *at as i64),
        &column(rows, |(row, _)| &row.hash[..]),
        &column(rows, |(row, _)| &row.record),
    ];
    let Change { pieces, forget_pieces, .. } = change;
    let of_lines: [&(dyn ToSql + Sync); 13] = [
        &column(lines, |line| &line.master.0[..]),
        &column(lines, |line| line.number as i64),
        &column(lines, |line| &line.session[..]),
        &column(lines, |line| &line.sealed),
        &forget_lines.as_ref().map(|(master, _)| &master.0[..]),
        &forget_lines.map(|(_, number)| number as i64),
        &column(pieces, |piece| i64::from(piece.at.0)),
        &column(pieces, |piece| i64::from(piece.at.1)),
        &column(pieces, |piece| piece.at.2 as i64),
        &column(pieces, |piece| &piece.bytes),
        &forget_pieces.map(|(epoch, ..)| i64::from(epoch)),
        &forget_pieces.map(|(_, level, _)| i64::from(level)),
        &forget_pieces.map(|(.., end)| end as i64),
    ];
    let forgets = forget_lines.is_some() || forget_pieces.is_some();
    let has_lines = usize::from(!lines.is_empty() || !pieces.is_empty() || forgets);
    let of_lines = &of_lines[..has_lines * of_lines.len()];
    let touches_vault = !stored.is_empty() || !resealed.is_empty() || deleted.is_some();
    if gone.is_empty() && forget_before.is_none() && !touches_vault {
        return session
            .query(COMMON[has_lines], &[&common, of_lines].concat(), |row| Ok(row.try_get(0)?));
    }
    let (epoch, seq) = forget_before.unwrap_or_default();
    let rest: [&(dyn ToSql + Sync); 13] = [
        &column(&gone, |(subject, _)| *subject),
        &i64::from(epoch),
        &(seq as i64),
        &column(stored, |row| &row.master.0[..]),
        &column(stored, |row| row.service.as_bytes()),
        &column(stored, |row| &row.secret),
        &column(stored, |row| &row.binding),
        &deleted.as_ref().map(|(master, _)| &master.0[..]),
        &deleted.and_then(|(_, service)| service).map(str::as_bytes),
        &column(resealed, |(old, _)| &old.master.0[..]),
        &column(resealed, |(old, _)| old.service.as_bytes()),
        &column(resealed, |(old, _)| &old.secret),
        &column(resealed, |(_, new)| new),
    ];
    session.query(WHOLE[has_lines], &[&common, &rest[..], of_lines].concat(), |row| {
        Ok(row.try_get(0)?)
    })
}
