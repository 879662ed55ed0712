//! The store's questions and changes, in PostgreSQL's terms.

use super::turn::{LEASE, Turn};
use super::{ACTIVE, Postgres, TURN, change::write};
use crate::Error;
use crate::store::backend::{Backend, Change, Cursor, Holding, Line, Meter, REVISION, Row, Sealed};
use crate::store::backend::{Piece, Spot};
use agentkeys_client::Account;
use agentkeys_limits::SessionId;
use codec::Encode;
use std::{collections::BTreeMap, path::Path, time::Duration};

type Read<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

macro_rules! holdings {
    ($filter:literal) => {
        concat!(
            "SELECT owner, count(*), sum(octet_length(owner) + octet_length(service)
                + octet_length(sealed) + coalesce(octet_length(binding), 0))
            FROM credentials ",
            $filter,
            " GROUP BY owner ORDER BY 3 DESC, 1"
        )
    };
}

fn unsigned(row: &tokio_postgres::Row, at: usize) -> Read<u64> {
    Ok(row.try_get::<_, i64>(at)?.try_into()?)
}

fn bytes32(row: &tokio_postgres::Row, at: usize) -> Read<[u8; 32]> {
    Ok(row.try_get::<_, &[u8]>(at)?.try_into()?)
}

fn sealed(row: &tokio_postgres::Row) -> Read<Sealed> {
    let (master, service) = (Account(bytes32(row, 0)?), String::from_utf8(row.try_get(1)?)?);
    Ok(Sealed { master, service, secret: row.try_get(2)?, binding: row.try_get(3)? })
}

fn holding(row: &tokio_postgres::Row) -> Read<Holding> {
    let (credentials, bytes) = (unsigned(row, 1)?, unsigned(row, 2)?);
    Ok(Holding { master: Account(bytes32(row, 0)?), credentials, bytes })
}

impl Backend for Postgres {
    fn name(&self) -> &Path {
        &self.name
    }

    /// A dump that is loaded makes new tables, and a replica that is promoted, or a recovery to a
    /// point in time, a new timeline. A server that keeps either to itself is judged by the rest.
    fn place(&self) -> Result<Vec<u8>, Error> {
        let ask = |sql| self.reader.query(sql, &[], |row| Ok(row.try_get::<_, String>(0)?));
        let system = ask("SELECT system_identifier::text FROM pg_control_system()").ok();
        let timeline = ask("SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)").ok();
        let table = ask("SELECT oid || '/' || 'meta'::regclass::oid FROM pg_database
            WHERE datname = current_database()")?;
        Ok((system, timeline, table).encode())
    }

    fn meta(&self) -> Result<BTreeMap<String, Vec<u8>>, Error> {
        let read = |row: &tokio_postgres::Row| Ok((row.try_get(0)?, row.try_get(1)?));
        let all = self.reader.query("SELECT name, value FROM meta", &[], read)?;
        Ok(all.into_iter().filter(|(name, _)| name != TURN).collect())
    }

    fn revision(&self) -> Result<u64, Error> {
        match &self.turn {
            Some(turn) => turn.check(),
            None => Ok((self as &dyn Backend).read_meta()?.get(REVISION)?.unwrap_or(0)),
        }
    }

    fn lag(&self) -> Result<Duration, Error> {
        let is_active = |(label, _): &(String, _)| label.starts_with(ACTIVE);
        Ok(if self.workers()?.iter().any(is_active) { LEASE } else { Duration::ZERO })
    }

    fn meters(&self) -> Result<Vec<Meter>, Error> {
        let read = |row: &tokio_postgres::Row| Ok((row.try_get(0)?, row.try_get(1)?));
        self.chores.query("SELECT subject, state FROM meters", &[], read)
    }

    fn rows(&self, (epoch, seq): Cursor, most: u32) -> Result<Vec<(Row, u64)>, Error> {
        let sql = "SELECT epoch, seq, record, hash, at FROM outbox
            WHERE (epoch, seq) >= ($1, $2) ORDER BY epoch, seq LIMIT $3";
        let rows = self.reader.query(
            sql,
            &[&i64::from(epoch), &(seq as i64), &i64::from(most)],
            |row| {
                let (epoch, seq) = (unsigned(row, 0)?.try_into()?, unsigned(row, 1)?);
                let (record, hash) = (row.try_get(2)?, bytes32(row, 3)?);
                Ok((Row { epoch, seq, record, hash }, unsigned(row, 4)?))
            },
        )?;
        // The relay sends what it reads here, and must not once the turn is over.
        self.turn.as_deref().map(Turn::check).transpose()?;
        Ok(rows)
    }

    fn lines(
        &self,
        (master, from): (Account, u64),
        session: Option<SessionId>,
        most: u32,
    ) -> Result<Vec<Line>, Error> {
        let sql = "SELECT number, session, sealed FROM calls WHERE owner = $1 AND number >= $2
            AND session = coalesce($3, session) ORDER BY number LIMIT $4";
        let session = session.as_ref().map(|id| &id[..]);
        self.chores.query(
            sql,
            &[&&master.0[..], &(from as i64), &session, &i64::from(most)],
            |row| {
                Ok(Line {
                    master,
                    number: unsigned(row, 0)?,
                    session: bytes32(row, 1)?,
                    sealed: row.try_get(2)?,
                })
            },
        )
    }

    fn line_number(
        &self,
        master: Account,
        skipped: u32,
        from_end: bool,
    ) -> Result<Option<u64>, Error> {
        let sql = match from_end {
            true => "SELECT number FROM calls WHERE owner = $1 ORDER BY 1 DESC LIMIT 1 OFFSET $2",
            false => "SELECT number FROM calls WHERE owner = $1 ORDER BY 1 LIMIT 1 OFFSET $2",
        };
        Ok(self
            .chores
            .query(sql, &[&&master.0[..], &i64::from(skipped)], |row| unsigned(row, 0))?
            .pop())
    }

    fn next_caller(&self, after: Option<Account>) -> Result<Option<Account>, Error> {
        if after.is_none() && self.format()? < 2 {
            return Ok(None);
        }
        let sql = "SELECT owner FROM calls WHERE owner > $1 ORDER BY owner LIMIT 1";
        let after = after.as_ref().map_or(&[][..], |master| &master.0);
        Ok(self.chores.query(sql, &[&after], |row| bytes32(row, 0).map(Account))?.pop())
    }

    fn pieces(
        &self,
        (epoch, level, first): Spot,
        end: u64,
        most: u32,
    ) -> Result<Vec<Piece>, Error> {
        let sql = "SELECT first, bytes FROM tiles
            WHERE epoch = $1 AND level = $2 AND first >= $3 AND first < $4 ORDER BY first LIMIT $5";
        let [a, b, c, d, e] = [epoch.into(), level.into(), first as i64, end as i64, most.into()];
        self.reader.query(sql, &[&a, &b, &c, &d, &e], |row| {
            Ok(Piece { at: (epoch, level, unsigned(row, 0)?), bytes: row.try_get(1)? })
        })
    }

    fn credential(&self, master: Account, service: &str) -> Result<Option<Sealed>, Error> {
        let sql = "SELECT owner, service, sealed, binding FROM credentials
            WHERE owner = $1 AND service = $2";
        Ok(self.reader.query(sql, &[&&master.0[..], &service.as_bytes()], sealed)?.pop())
    }

    fn credentials(&self, after: Option<&Sealed>, most: u32) -> Result<Vec<Sealed>, Error> {
        let (master, service) = after.map_or((&[][..], ""), |row| (&row.master.0, &row.service));
        let sql = "SELECT owner, service, sealed, binding FROM credentials
            WHERE (owner, service) > ($1, $2) ORDER BY owner, service LIMIT $3";
        self.chores.query(sql, &[&master, &service.as_bytes(), &i64::from(most)], sealed)
    }

    fn services(&self, master: Account) -> Result<Vec<(String, Option<String>)>, Error> {
        let sql = "SELECT service, binding FROM credentials WHERE owner = $1 ORDER BY service";
        self.reader.query(sql, &[&&master.0[..]], |row| {
            Ok((String::from_utf8(row.try_get(0)?)?, row.try_get(1)?))
        })
    }

    fn holding(&self, master: Account) -> Result<Holding, Error> {
        let mut found =
            self.reader.query(holdings!("WHERE owner = $1"), &[&&master.0[..]], holding)?;
        Ok(found.pop().unwrap_or(Holding { master, credentials: 0, bytes: 0 }))
    }

    fn holdings(&self) -> Result<Vec<Holding>, Error> {
        self.chores.query(holdings!(""), &[], holding)
    }

    fn apply(&self, change: &Change) -> Result<bool, Error> {
        let fence = self.turn.iter().map(|turn| (TURN, &turn.number[..]));
        let own = change.expect.iter().map(|(name, value)| (*name, &value[..]));
        let expected: Vec<_> = fence.chain(own).collect();
        let met = write(&self.writer, &expected, change)?;
        if let Some(turn) = self.turn.as_ref().filter(|_| !met.iter().any(|name| name == TURN)) {
            turn.end();
            return Err(Turn::lost());
        }
        Ok(met.len() == expected.len())
    }

    /// Autovacuum may be off, or come only after a fifth of the rows have died.
    fn compact(&self) -> Result<(), Error> {
        self.chores.batch(
            "VACUUM (SKIP_LOCKED, INDEX_CLEANUP ON) outbox, credentials, meters, meta, calls, tiles",
        )
    }
}
