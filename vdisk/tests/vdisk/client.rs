//! The client against our server, which comes and goes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use ldoms_vdisk::mock::Mock;
use ldoms_vdisk::wire::{V1_0, V1_1, V1_2};
use ldoms_vdisk::{
    BlockingDisk, Buffers, Claim, Client, ClientError, ClientOptions, Disk, Op, Request,
    TransferMode,
};

use crate::bed::*;

pub(crate) fn connect(
    channel: &Path,
    set: impl FnOnce(&mut ClientOptions),
) -> Result<Client, ClientError> {
    let mut options = ClientOptions::default();
    options.timeout = Some(Duration::from_secs(120));
    set(&mut options);
    Client::connect(channel, &options)
}

pub(crate) fn open(client: Client) -> BlockingDisk {
    BlockingDisk::new(client.into_disk(&Default::default()).unwrap()).unwrap()
}

fn restart(bed: &mut Bed, mock: &Mock) -> PathBuf {
    bed.server.remove(&bed.path("disk")).unwrap();
    bed.serve("disk", mock.disk())
}

#[test]
fn every_version_and_mode_moves_data() {
    let (_bed, mock, channel) = served(4 * MIB);
    let modes = [TransferMode::Ring, TransferMode::InBand];
    let pairs =
        [V1_0, V1_1, V1_2].into_iter().flat_map(|version| modes.map(|mode| (version, mode)));
    for (seed, (version, mode)) in (0..).zip(pairs) {
        let client =
            connect(&channel, |options| (options.protocol, options.mode) = (version, mode))
                .unwrap();
        let info = client.info();
        assert_eq!(
            (info.protocol, info.mode, info.size(), info.discard),
            (version, mode, 4 * MIB, version > V1_0)
        );
        let (mut disk, bytes) = (open(client), pattern(seed, 300 << 10));
        disk.write(512, &bytes).unwrap();
        assert!(mock.contents(512, bytes.len()) == bytes);
        assert!(disk.read(512, bytes.len()).unwrap() == bytes);
    }
}

#[test]
fn more_requests_than_descriptors_all_complete() {
    let (_bed, mock, channel) = served(MIB);
    let mut disk = open(connect(&channel, |_| {}).unwrap());
    for block in 0..200 {
        disk.disk().submit(Request::write(
            block,
            block * 512,
            Buffers::copy_of(&[block as u8; 512]).unwrap(),
        ));
    }
    assert_eq!(
        std::iter::from_fn(|| disk.wait().unwrap()).filter(|done| done.result.is_ok()).count(),
        200
    );
    assert!((0..200).all(|block| mock.contents(block * 512, 512) == [block as u8; 512]));
}

#[test]
fn allocated_memory_is_the_servers_to_fill_until_that_server_is_lost() {
    let (mut bed, mock, channel) = served(MIB);
    let mut disk = open(connect(&channel, |_| {}).unwrap());
    let memory = disk.disk().allocate(4096).unwrap();
    let part = |offset| memory.part(offset, 512).unwrap();
    memory.write(0, &pattern(1, 4096)).unwrap();
    for offset in [8, 1027] {
        disk.run(Request::write(0, 0, part(offset))).unwrap();
        assert_eq!(mock.contents(0, 512), pattern(1, 4096)[offset..][..512]);
    }
    mock.hold();
    disk.disk().submit(Request::read(0, 512, part(8)));
    disk.poll().unwrap();
    held(&mock, 1);
    mock.resume();
    assert_eq!(memory.get(8), Ok([0u8; 512]), "the client has not been polled");
    disk.wait().unwrap().unwrap().result.unwrap();
    assert_eq!(memory.get(8), Ok([0u8; 512]));

    restart(&mut bed, &mock);
    assert!(disk.run(Request::read(0, 0, part(0))).is_err());
    let memory = disk.disk().allocate(512).unwrap();
    disk.run(Request::read(0, 0, memory)).unwrap();
}

#[test]
fn a_second_client_is_refused_and_the_first_is_undisturbed() {
    let (bed, _, channel) = served(MIB);
    let mut first = connect(&channel, |_| {}).unwrap();
    let refusal = connect(&channel, |_| {}).unwrap_err().to_string();
    assert!(refusal.contains("another client"), "{refusal}");
    first.flush().unwrap();
    assert_eq!(bed.server.status()[0].counters.sessions, 1);
}

#[test]
fn settings_are_restored_on_a_new_server() {
    let (mut bed, mock, channel) = served(MIB);
    let mut client = connect(&channel, |_| {}).unwrap();
    client.set_write_cache(true).unwrap();
    client.set_access(Some(Claim::empty())).unwrap();
    restart(&mut bed, &mock);
    assert!(client.write_cache().unwrap());
    assert!(!connect(&bed.serve("other", mock.disk()), |_| {}).unwrap().has_access().unwrap());
}

#[test]
fn a_reconnection_never_hides_the_loss_of_cached_writes() {
    for (cached, flushed, lost) in [(false, false, false), (true, true, false), (true, false, true)]
    {
        let (mut bed, mock, channel) = served(MIB);
        let mut disk =
            open(connect(&channel, |options| options.write_cache = Some(cached)).unwrap());
        disk.write(0, &[1; 512]).unwrap();
        if flushed {
            disk.flush().unwrap();
        }
        restart(&mut bed, &mock);
        assert_eq!([disk.flush().is_err(), disk.flush().is_err()], [lost; 2]);
    }
}

#[test]
fn a_durable_write_is_flushed_through_a_server_that_caches() {
    let (_bed, mock, channel) = served(MIB);
    let mut disk = open(connect(&channel, |options| options.write_cache = Some(true)).unwrap());
    disk.run(Request::write(0, 0, Buffers::copy_of(&[1; 512]).unwrap()).durable(true)).unwrap();
    mock.cut_power();
    assert_eq!(mock.contents(0, 512), [1; 512]);
}

#[test]
fn the_other_path_takes_over_when_one_is_lost_or_fails() {
    let (mut bed, mock, first) = served(MIB);
    let second = bed.serve("second", mock.disk());
    let mut disk =
        open(connect(&first, |options| options.failover = vec![second.clone()]).unwrap());
    disk.write(0, &[1; 512]).unwrap();
    mock.fail_next(Op::Read);
    assert_eq!(disk.read(0, 512).unwrap(), [1; 512]);
    assert_eq!(bed.server.status()[1].counters.bytes_read, 512);
    bed.server.remove(&second).unwrap();
    disk.write(512, &[2; 512]).unwrap();
    assert_eq!(mock.contents(0, 1024), [[1; 512], [2; 512]].concat());
}

#[test]
fn an_error_on_every_path_is_reported() {
    let (mut bed, mock, first) = served(MIB);
    let second = bed.serve("second", mock.disk());
    let mut disk = open(connect(&first, |options| options.failover = vec![second]).unwrap());
    mock.fail_next(Op::Read);
    mock.fail_next(Op::Read);
    assert!(disk.read(0, 512).is_err());
    disk.read(0, 512).unwrap();
}

#[test]
fn a_different_disk_on_the_channel_is_never_written() {
    let (mut bed, mock, channel) = served(MIB);
    let mut disk = open(connect(&channel, |_| {}).unwrap());
    let impostor = Mock::new(MIB);
    restart(&mut bed, &impostor);
    let writer = std::thread::spawn(move || disk.write(0, &[1; 512]));
    ldoms_vio::mock::eventually(|| (bed.server.status()[0].counters.sessions > 1).then_some(()));
    restart(&mut bed, &mock);
    writer.join().unwrap().unwrap();
    assert_eq!((impostor.contents(0, 1)[0], mock.contents(0, 1)[0]), (0, 1));
}

#[test]
fn waiting_for_a_server_ends_at_the_timeout_with_the_cause() {
    let bed = Bed::new();
    let error = connect(&bed.path("none"), |options| {
        (options.wait_for_server, options.timeout) = (true, Some(Duration::from_millis(200)));
    });
    assert!(
        matches!(&error, Err(ClientError::Timeout(_, cause)) if cause.contains("none")),
        "{error:?}"
    );
}

#[test]
fn a_remote_disk_is_a_store_that_can_be_served_again() {
    let (mut bed, mock, channel) = served(MIB);
    let remote =
        Disk::open(format!("ldc:{},timeout=120", channel.display()), &Default::default()).unwrap();
    let mut disk = open(connect(&bed.serve("again", remote), |_| {}).unwrap());
    disk.write(0, &pattern(1, 8192)).unwrap();
    disk.run(Request::write_zeroes(0, 512, 512, true)).unwrap();
    disk.run(Request::discard(0, 4096, 4096)).unwrap();
    let mut expected = pattern(1, 8192);
    expected[512..1024].fill(0);
    expected[4096..].fill(0);
    assert_eq!(mock.contents(0, 8192), expected);
    mock.resize(2 * MIB);
    disk.run(Request::measure(0)).unwrap();
    assert_eq!(disk.disk().properties().size, 2 * MIB);
    bed.server.remove(&bed.path("again")).unwrap();
}
