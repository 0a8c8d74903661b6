/* A stream that the config gives a key after the pool was opened is refused until it is opened again. */
#include "check.h"

int main(int argc, char **argv) {
    forebay_pool *pool = open_pool(argc, argv);
    forebay_writer *writer;
    FILE *file;
    OK(forebay_append(pool, "public", "fair", 4, NULL));
    CHECK((file = fopen("late.key", "w")) && fprintf(file, "%064d\n", 7) > 0 && !fclose(file));
    CHECK((file = fopen(argv[1], "a")));
    CHECK(fputs("\n[[stream]]\nname = 'late'\nformat = 'raw'\nkey_file = 'late.key'\n", file) >= 0);
    CHECK(!fclose(file));
    FAILS(forebay_append(pool, "late", "hail expected", 13, NULL), FOREBAY_REFUSED, "key_file");
    FAILS(forebay_writer_open(pool, "late", NULL, &writer), FOREBAY_REFUSED, "key_file");
    OK(forebay_append(pool, "public", "fair", 4, NULL));
    OK(forebay_close(pool));

    pool = open_pool(argc, argv);
    OK(forebay_append(pool, "late", "hail expected", 13, NULL));
    OK(forebay_close(pool));
    return 0;
}
