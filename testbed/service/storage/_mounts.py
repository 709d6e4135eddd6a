"""Telling whether a folder is on another machine's disk."""

from pathlib import Path

import psutil

_NETWORK = (
    *("nfs", "cifs", "smb", "afp", "afs", "ncp", "davfs", "webdav"),
    *("ceph", "gluster", "lustre", "gpfs", "beegfs", "panfs", "gfs", "ocfs"),
    *("9p", "virtiofs", "vboxsf", "drvfs", "prl_fs"),  # shared with a virtual machine's host
    *("fuse.", "macfuse", "osxfuse"),  # sshfs, rclone and whatever else a program serves
)


def network_file_system(folder: Path) -> str | None:
    """The type of the network file system that holds `folder`, or None if it is local."""
    if folder.drive.startswith("\\\\"):
        return "smb"
    mounts = [m for m in psutil.disk_partitions(all=True) if folder.is_relative_to(m.mountpoint)]
    # The deepest mount holds the folder, and of two at one place the later hides the earlier.
    mount = max(reversed(mounts), key=lambda m: len(m.mountpoint), default=None)
    if mount is None:
        return None
    remote = mount.fstype.startswith(_NETWORK) or "remote" in mount.opts.split(",")
    return str(mount.fstype) if remote else None
