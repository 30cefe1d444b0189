// Hermitian 2 x 2 matrices, packed as in kernels/spatial/packed.py, of numbers or of vectors.

template <class T>
struct Packed {
    T a, b, re, im;

    INLINE Packed operator+(const Packed& other) const {
        return {a + other.a, b + other.b, re + other.re, im + other.im};
    }
    INLINE Packed operator*(T scale) const { return {a * scale, b * scale, re * scale, im * scale}; }
    INLINE T dot(const Packed& other) const { return a * other.a + b * other.b + re * other.re + im * other.im; }
    INLINE T trace() const { return a + b; }
    INLINE T det() const { return a * b - (re * re + im * im) / 2; }
    INLINE Packed adjugate() const { return {b, a, -re, -im}; }
    // A B A
    INLINE Packed around(const Packed& inside) const { return *this * dot(inside) + inside.adjugate() * -det(); }
};

using Matrices = Packed<Vec>;
using Matrix = Packed<double>;

template <class Part>
INLINE Matrices load_packed(const float* from, Index stride, Part part, float diagonal = 0) {
    return {part.load(from, diagonal), part.load(from + stride, diagonal), part.load(from + 2 * stride),
            part.load(from + 3 * stride)};
}

template <class Part>
INLINE void store_packed(float* to, Index stride, const Matrices& value, Part part) {
    part.store(to, value.a);
    part.store(to + stride, value.b);
    part.store(to + 2 * stride, value.re);
    part.store(to + 3 * stride, value.im);
}

inline Matrix load_matrix(const float* from, Index stride) {
    return {from[0], from[stride], from[2 * stride], from[3 * stride]};
}

inline void store_matrix(float* to, Index stride, const Matrix& value) {
    const double parts[] = {value.a, value.b, value.re, value.im};
    for (Index part = 0; part < 4; ++part) to[part * stride] = static_cast<float>(parts[part]);
}

INLINE Matrices outer(Complex left, Complex right) {
    const Complex cross = left * conj(right);
    return {power(left), power(right), cross.re * ROOT_2, cross.im * ROOT_2};
}

// The matrix times a vector, in its place.
INLINE void apply(const Matrices& matrix, Complex& left, Complex& right) {
    const Complex cross{matrix.re * (1 / ROOT_2), matrix.im * (1 / ROOT_2)}, first = left;
    left = first * matrix.a + cross * right;
    right = conj(cross) * first + right * matrix.b;
}

// At trace 1, with no eigenvalue under loading / 2. One whose trace is not above `least` becomes the identity.
inline Matrix conditioned(const Matrix& m, double loading, double least) {
    const double spread = std::sqrt((m.a - m.b) * (m.a - m.b) + 2 * (m.re * m.re + m.im * m.im));
    const double scale = m.trace() > least ? 1 / std::max(m.trace(), spread / (1 - loading)) : 0;
    return m * scale + Matrix{0.5, 0.5, 0, 0} * (1 - scale * m.trace());
}
