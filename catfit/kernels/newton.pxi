# The one Newton loop, for any log-likelihood.

from libc.math cimport INFINITY, fabs

cdef struct Progress:
    bint converged
    idx n_iter
    double gap


cdef class Objective(Owner):
    """A function of v parameters to maximise. Subclasses say how to evaluate it."""

    cdef idx v
    cdef double value
    cdef double noise   # the rounding error of value
    cdef double flat    # a gain below this is no progress
    cdef double* gradient
    cdef double* information
    cdef double* L
    cdef double* step
    cdef double* trial
    cdef double* floor

    cdef int evaluate(self, const double* theta) except -1 nogil:
        """Set value, noise, gradient and information."""
        return 0

    cdef double reach(self, const double* theta, const double* step) noexcept nogil:
        """How far a step moves the fit."""
        cdef double longest = 0
        cdef idx j
        for j in range(self.v):
            longest = max(longest, fabs(step[j]))
        return longest

    cdef int prepare_solver(self) except -1:
        self.L = self.doubles(self.v * self.v)
        self.step = self.doubles(3 * self.v)
        self.trial = self.step + self.v
        self.floor = self.trial + self.v
        return 0

    cdef bint solve_step(self, double ridge) noexcept nogil:
        """step = (information + ridge × its diagonal)⁻¹ gradient, if that matrix is positive definite."""
        cdef idx j, v = self.v
        cdef double mean = 0
        cdef double* diagonal = self.step
        for j in range(v):
            diagonal[j] = self.information[j * v + j]
            mean += fabs(diagonal[j]) / v
        for j in range(v):
            self.information[j * v + j] += ridge * (fabs(diagonal[j]) + 1e-20 * mean)
        cdef bint definite = factor(self.L, self.information, self.floor, v) < 0
        for j in range(v):
            self.information[j * v + j] = diagonal[j]
        copy(self.step, self.gradient, v)
        solve(self.step, self.L, v)
        return definite

    cdef int maximise(
        self, double* theta, double tol, idx max_iter, double least_ridge, Progress* end
    ) except -1 nogil:
        """Newton's method with step halving, and Marquardt's ridge where the function is not concave.

        A model with redundant parameters always needs some ridge. The last evaluation is at theta.
        """
        cdef idx j, _halving, v = self.v
        cdef int idle = 0
        cdef double length, least, ridge = 1e4 * least_ridge
        end.converged, end.n_iter, end.gap = False, 0, INFINITY
        self.evaluate(theta)
        while self.value > -INFINITY:
            while not self.solve_step(ridge):
                ridge = max(10 * ridge, 1e-12)
                self.poll(<double> v * v * v)
                if ridge > 1e12:
                    return 0
            self.poll(1000 + <double> v * v * v)
            end.gap = self.reach(theta, self.step)
            idle = idle + 1 if dot(self.step, self.gradient, v) < self.flat else 0
            # Steps that stay long on a flat likelihood lead to infinity; short ones are rounding error.
            if (end.gap <= tol or (idle >= 3 and end.gap <= 1e-7)) and ridge <= 100 * least_ridge:
                end.converged = True
            if end.converged or idle >= 6 or end.n_iter >= max_iter:
                return 0
            end.n_iter += 1
            length, least = 1, self.value - self.noise
            for _halving in range(60):
                for j in range(v):
                    self.trial[j] = theta[j] + length * self.step[j]
                self.evaluate(self.trial)
                if self.value >= least:
                    break
                length /= 2
            else:
                return self.evaluate(theta)
            copy(theta, self.trial, v)
            if length == 1:
                ridge = max(ridge / 10 if ridge > 1e-8 else 0, least_ridge)
            else:
                ridge *= 4
        return 0
