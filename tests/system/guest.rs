//! Ordinary users and NFS, in a virtual machine.
