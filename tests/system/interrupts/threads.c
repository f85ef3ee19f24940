/* Run in a mount with the folders pkg0-1.0 to pkg4-1.0. Four threads write entries, one stores
 * through a mapping, and one allocates, so the process often has its memory locked while it waits
 * for the daemon. It ends after a few seconds, unless the mount hangs. */
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

enum { WRITERS = 4, SECONDS = 8 };

static void *write_entry(void *number) {
    char path[64];
    sprintf(path, "pkg%ld-1.0/USE", (long)number);
    for (time_t end = time(NULL) + SECONDS; time(NULL) < end;) {
        int file = open(path, O_WRONLY);
        if (write(file, "a", 1) != 1 || close(file) != 0) {
            perror(path);
            exit(1);
        }
    }
    return NULL;
}

static void *store_through_mapping(void *unused) {
    for (int file = open("pkg0-1.0/CFLAGS", O_RDWR);;) {
        char *page = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        page[0] = '-';
        munmap(page, 4096);
    }
    return unused;
}

static void *allocate(void *unused) {
    for (;; usleep(50)) {
        char *volatile block = malloc(64 << 20);
        block[0] = 1;
        free(block);
    }
    return unused;
}

int main(void) {
    pthread_t other, writers[WRITERS];
    pthread_create(&other, NULL, store_through_mapping, NULL);
    pthread_create(&other, NULL, allocate, NULL);
    for (long at = 0; at < WRITERS; at++) pthread_create(&writers[at], NULL, write_entry, (void *)(at + 1));
    for (long at = 0; at < WRITERS; at++) pthread_join(writers[at], NULL);
}
