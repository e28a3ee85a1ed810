/* Preloaded into iiod. It hands what iiod asks of the kernel to fake_kernel.py, and keeps iiod
   on the loopback socket that it inherits, without Avahi. */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define REAL(name) ((long (*)())dlsym(RTLD_NEXT, #name))
#define STARTS(text, head) (!strncmp(text, head, strlen(head)))

/* Without this library, the URI that the tests give is unknown, and iiod exits. */
void *iio_create_context_from_uri(const char *uri) {
  return (void *)REAL(iio_create_context_from_uri)("local:");
}
int socket(int family, int kind, int protocol) { return atoi(getenv("LISTENER")); }
int bind(int fd, const void *address, unsigned length) { return 0; }
char *avahi_strdup(const char *name) { return NULL; }
void *avahi_threaded_poll_new(void) { return NULL; }

static const char *moved(const char *path) {
  static __thread char inside[4096];
  if (!STARTS(path, "/sys/") && !STARTS(path, "/dev/iio") && !STARTS(path, "/etc/libiio"))
    return path;
  snprintf(inside, sizeof inside, "%s%s", getenv("ROOT"), path);
  return inside;
}
DIR *opendir(const char *path) { return (DIR *)REAL(opendir)(moved(path)); }
int stat(const char *path, void *facts) { return REAL(stat)(moved(path), facts); }
int open(const char *path, int flags, int mode) { return REAL(open)(moved(path), flags, mode); }

/* A datagram of "VERB PATH\n" and data. The answer is an errno in one byte, and data. */
static ssize_t ask(const char *verb, const char *path, const void *in, size_t size, void *out) {
  static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
  char packet[8192];
  int kernel = atoi(getenv("KERNEL")), head = sprintf(packet, "%s %s\n", verb, path);
  memcpy(packet + head, in, size);
  pthread_mutex_lock(&turn);
  write(kernel, packet, head + size);
  ssize_t length = read(kernel, packet, sizeof packet);
  pthread_mutex_unlock(&turn);
  if (length < 1) _exit(1);
  if ((errno = packet[0])) return -1;
  if (out) memcpy(out, packet + 1, length - 1);
  return length - 1;
}

static ssize_t show(void *cookie, char *text, size_t room) {
  char *path = cookie;
  ssize_t length = *path ? ask("read", path, "", 0, text) : 0;
  *path = 0; /* the next read meets the end */
  return length;
}
static ssize_t store(void *path, const char *text, size_t size) {
  return ask("write", path, text, size, NULL) < 0 ? 0 : size;
}
static int forget(void *path) { return free(path), 0; }

FILE *fopen(const char *path, const char *mode) {
  if (!STARTS(path, "/sys/") || access(moved(path), F_OK))
    return (FILE *)REAL(fopen)(moved(path), STARTS(path, "/sys/") ? "r" : mode);
  return fopencookie(strdup(path), mode, (cookie_io_functions_t){show, store, NULL, forget});
}

int ioctl(int fd, unsigned long request, void *data) {
  char verb[16], link[32], path[4096] = "";
  if ((request >> 8 & 0xff) != 'i') return REAL(ioctl)(fd, request, data);
  sprintf(verb, "%lx", request & 0xff);
  sprintf(link, "/proc/self/fd/%d", fd);
  readlink(link, path, sizeof path - 1);
  return ask(verb, strrchr(path, '/') + 1, data, request >> 16 & 0x3fff, data) < 0 ? -1 : 0;
}
