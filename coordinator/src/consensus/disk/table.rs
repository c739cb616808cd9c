//! Reads keys directly from a snapshot's file. The pairs in the file are sorted, so a small index in memory finds any
//! key.

use std::{fs::File, io::Read, iter, ops::Range, os::unix::fs::FileExt};

use capstan_proto::checksum::crc32c;

use crate::consensus::{
    kv::{KvError, Pair, Scan, View},
    snapshot::{self, Meta, Reader, SnapshotError},
};

/// The number of pairs in a run. A run is read as a whole, and has one entry in the index.
const RUN_PAIRS: usize = 32;

/// A range of the file. It has a checksum of its own, since a whole frame is too long to check at every read.
struct Span {
    offset: u64,
    bytes: u32,
    checksum: u32,
}

struct Run {
    first_key: Box<[u8]>,
    keys: Span,
    values: Span,
}

pub(super) struct Table {
    file: File,
    runs: Vec<Run>,
    pub(super) meta: Meta,
    /// The file's length.
    pub(super) bytes: u64,
}

impl Table {
    /// Checks and indexes the whole of `file`. `input` must read the same file from its start.
    pub(super) fn open(input: impl Read, file: File) -> Result<Self, SnapshotError> {
        let (mut reader, mut runs, mut last_key) = (Reader::open(input)?, Vec::new(), None);
        while let (offset, payload) = reader.next_payload()?
            && !payload.is_empty()
        {
            let (keys, values) = snapshot::columns(&payload).ok_or(SnapshotError::Damaged)?;
            if !last_key.as_deref().into_iter().chain(keys.iter().map(|key| key.content)).is_sorted_by(|a, b| a < b) {
                return Err(SnapshotError::Damaged);
            }
            last_key = keys.last().map(|key| key.content.to_vec());
            let span = |fields: &[snapshot::Field]| {
                let Range { start, end } = fields[0].place.start..fields[fields.len() - 1].place.end;
                let checksum = crc32c(&payload[start..end]);
                Span { offset: offset + start as u64, bytes: (end - start) as u32, checksum }
            };
            for (keys, values) in keys.chunks(RUN_PAIRS).zip(values.chunks(RUN_PAIRS)) {
                runs.push(Run { first_key: keys[0].content.into(), keys: span(keys), values: span(values) });
            }
        }
        Ok(Self { bytes: file.metadata()?.len(), file, runs, meta: reader.meta })
    }

    /// Returns the run that would hold `key`, and all later runs.
    fn runs_from(&self, key: &[u8]) -> &[Run] {
        &self.runs[self.runs.partition_point(|run| *run.first_key <= *key).saturating_sub(1)..]
    }

    fn read(&self, span: &Span) -> Result<Vec<u8>, KvError> {
        let mut bytes = vec![0; span.bytes as usize];
        let unreadable = |cause| KvError(format!("its snapshot cannot be read: {cause}"));
        self.file.read_exact_at(&mut bytes, span.offset).map_err(unreadable)?;
        if crc32c(&bytes) == span.checksum { Ok(bytes) } else { Err(KvError("its snapshot is damaged".to_owned())) }
    }

    fn pairs(&self, run: &Run, start: &[u8], end: Option<&[u8]>) -> Result<Vec<Pair>, KvError> {
        let (keys, values) = (self.read(&run.keys)?, self.read(&run.values)?);
        let pairs = snapshot::fields(&keys).zip(snapshot::fields(&values));
        let wanted = pairs.filter(|(key, _)| start <= key.content && end.is_none_or(|end| key.content < end));
        Ok(wanted.map(|(key, value)| (key.content.to_vec(), value.content.to_vec())).collect())
    }
}

impl View for Table {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, KvError> {
        let Some(run) = self.runs_from(key).first() else { return Ok(None) };
        let keys = self.read(&run.keys)?;
        let Some(place) = snapshot::fields(&keys).position(|field| field.content == key) else { return Ok(None) };
        Ok(snapshot::fields(&self.read(&run.values)?).nth(place).map(|value| value.content.to_vec()))
    }

    fn scan(&self, start: &[u8], end: Option<&[u8]>) -> Scan<'_> {
        let (mut runs, start, end) = (self.runs_from(start).iter(), start.to_vec(), end.map(<[u8]>::to_vec));
        let mut pairs = Vec::new().into_iter();
        Box::new(iter::from_fn(move || {
            while pairs.len() == 0 {
                let run = runs.next().filter(|run| end.as_deref().is_none_or(|end| *run.first_key < *end))?;
                match self.pairs(run, &start, end.as_deref()) {
                    Ok(more) => pairs = more.into_iter(),
                    Err(error) => return Some(Err(error)),
                }
            }
            pairs.next().map(Ok)
        }))
    }
}
