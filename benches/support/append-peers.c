// The journal's peers: one file a stream with fdatasync, and SQLite in WAL mode with synchronous=FULL.
//
//   append-peers files|sqlite FOLDER STREAMS BYTES SECONDS
//
// Each stream appends BYTES once a second, the streams evenly spaced, and this prints each append's
// latency in seconds, from when it was due. Appends that are still waiting 2 s after the end count as
// done then. Files have up to 256 threads. SQLite has one writer, which commits all that is due together.
//
// Forebay's journal is allocated before it is timed. So the files and SQLite's log are written once beforehand,
// and a timed write has no blocks to allocate. This then prints "ready", and starts when its input ends.
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <sqlite3.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

enum { THREADS_MAX = 256, GRACE_SECONDS = 2, BATCH_MAX = 4096 };

static long streams, bytes, total;
static double start, stop, *latencies;
static char *payload;
static int *files;
static atomic_long next, done;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec * 1e-9;
}

static double due(long append) { return start + (double)append / streams; }

static void await(long append) {
    double at = due(append);
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &(struct timespec){at, (at - (long)at) * 1e9}, NULL);
}

static void *append_to_files(void *unused) {
    for (long append; (append = next++) < total && now() < stop; done++) {
        await(append);
        int file = files[append % streams];
        if (pwrite(file, payload, bytes, append / streams * bytes) != bytes || fdatasync(file))
            perror("append"), exit(1);
        latencies[append] = now() - due(append);
    }
    return unused;
}

static void begin(void) {
    puts("ready"), fflush(stdout), getchar();
    start = now() + 0.1, stop = due(total) + GRACE_SECONDS;
}

static void use_files(void) {
    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max});
    files = calloc(streams, sizeof *files);
    for (long stream = 0; stream < streams; stream++) {
        char name[32];
        snprintf(name, sizeof name, "%ld", stream);
        if ((files[stream] = open(name, O_CREAT | O_WRONLY, 0600)) < 0) perror(name), exit(1);
        for (long append = stream; append < total; append += streams)
            if (write(files[stream], payload, bytes) != bytes) perror(name), exit(1);
    }
    syncfs(files[0]);
    pthread_t threads[THREADS_MAX];
    int count = streams < THREADS_MAX ? streams : THREADS_MAX;
    begin();
    for (int i = 0; i < count; i++) pthread_create(&threads[i], NULL, append_to_files, NULL);
    for (int i = 0; i < count; i++) pthread_join(threads[i], NULL);
}

static void check(sqlite3 *db, int code) {
    if (code != SQLITE_OK && code != SQLITE_DONE) fprintf(stderr, "%s\n", sqlite3_errmsg(db)), exit(1);
}

static void use_sqlite(void) {
    sqlite3 *db;
    sqlite3_stmt *insert;
    sqlite3_open("db", &db);
    check(db, sqlite3_exec(db,
                           "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                           "PRAGMA cache_size = -160000; PRAGMA secure_delete = OFF;"
                           "CREATE TABLE filler AS SELECT zeroblob(16 << 20); DROP TABLE filler;"
                           "CREATE TABLE elements (stream, time, bytes); CREATE INDEX streams ON elements (stream, time);"
                           "PRAGMA wal_checkpoint(RESTART)",
                           NULL, NULL, NULL));
    check(db, sqlite3_prepare_v2(db, "INSERT INTO elements VALUES (?, ?, ?)", -1, &insert, NULL));
    begin();
    while (done < total && now() < stop) {
        await(done);
        check(db, sqlite3_exec(db, "BEGIN", NULL, NULL, NULL));
        long end = done;
        for (double began = now(); end < total && end < done + BATCH_MAX && due(end) <= began; end++) {
            sqlite3_bind_int64(insert, 1, end % streams);
            sqlite3_bind_int64(insert, 2, end);
            sqlite3_bind_blob(insert, 3, payload, bytes, SQLITE_STATIC);
            check(db, sqlite3_step(insert));
            sqlite3_reset(insert);
        }
        check(db, sqlite3_exec(db, "COMMIT", NULL, NULL, NULL));
        for (double ended = now(); done < end; done++) latencies[done] = ended - due(done);
    }
    sqlite3_finalize(insert);
    sqlite3_close(db);
}

int main(int argc, char **argv) {
    if (argc != 6) return fputs("usage: append-peers files|sqlite FOLDER STREAMS BYTES SECONDS\n", stderr), 2;
    if (chdir(argv[2])) return perror(argv[2]), 1;
    streams = atol(argv[3]), bytes = atol(argv[4]), total = streams * atol(argv[5]);
    payload = memset(malloc(bytes), 7, bytes), latencies = calloc(total, sizeof *latencies);
    strcmp(argv[1], "files") ? use_sqlite() : use_files();
    printf("%ld\n", (long)done);
    for (long append = 0; append < total; append++)
        printf("%f\n", latencies[append] ? latencies[append] : stop - due(append));
}
